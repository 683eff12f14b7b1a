import type { IncomingMessage } from 'node:http';
import { type Budget, type Holder, type Holding, LARGE } from '../memory/budget.js';
import { HttpError } from './http-error.js';

/**
 * Reads a request's body into memory. A large body counts against the proxy's memory budget until `release` is called.
 * The budget calls the `Holder` methods to pause, resume or evict the request.
 */
export class Body implements Holder {
  private size = 0;
  private lacking = 0;
  private isAuthorized = false;
  private resumeReading: (() => void) | undefined;

  constructor(
    private readonly request: IncomingMessage,
    private readonly budget: Budget,
  ) {}

  async read(limit: number): Promise<Buffer> {
    const { request } = this;
    const tooLarge = new HttpError(413, `its body is over ${limit} bytes`);
    const declared = Number(request.headers['content-length'] ?? limit);
    if (declared > limit) throw tooLarge;
    request.once('close', this.resume.bind(this));
    let body = Buffer.alloc(0);
    // If the loop throws, the request must stay open so that the error response can still be sent.
    for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      const needed = this.size + chunk.length;
      if (needed > limit) throw tooLarge;
      if (needed > body.length) body = Buffer.concat([body], Math.min(declared, 2 * needed));
      this.size += chunk.copy(body, this.size);
      this.lacking = declared - this.size;
      if (this.size > LARGE && !request.destroyed && !this.budget.mayRead(this))
        await new Promise<void>((resolve) => (this.resumeReading = resolve));
    }
    this.lacking = 0;
    // Nothing is left to read; this call only updates the budget with the final size.
    if (this.size > LARGE) this.budget.mayRead(this);
    return body.subarray(0, this.size);
  }

  /**
   * Records that the gates have passed the request. It now waits for the target, and for the client to read the
   * response.
   */
  markAuthorized(): void {
    this.isAuthorized = true;
  }

  release(): void {
    this.budget.release(this);
  }

  holding(): Holding {
    const { size: held, lacking, isAuthorized, request } = this;
    const awaits = lacking > 0 ? 'sender' : isAuthorized ? 'receiver' : 'gate';
    return { held, lacking, progress: held + request.socket.bytesWritten, awaits };
  }

  resume(): void {
    this.resumeReading?.();
  }

  evict(): void {
    this.request.socket.destroy();
    this.release();
  }
}
