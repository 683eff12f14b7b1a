import type { IncomingMessage } from 'node:http';
import { type Budget, type Holder, type Holding, LARGE } from '../memory/budget.js';
import { HttpError } from './http-error.js';

/** A request's body. It is held whole, so a large one falls under the budget until it is released. */
export class Body implements Holder {
  private size = 0;
  private lacking = 0;
  private isJudged = false;
  private wake: (() => void) | undefined;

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
    // Left open on an early exit, so that the refusal can still be sent.
    for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      const needed = this.size + chunk.length;
      if (needed > limit) throw tooLarge;
      if (needed > body.length) body = Buffer.concat([body], Math.min(declared, 2 * needed));
      this.size += chunk.copy(body, this.size);
      this.lacking = declared - this.size;
      if (this.size > LARGE && !request.destroyed && !this.budget.mayRead(this))
        await new Promise<void>((resolve) => (this.wake = resolve));
    }
    this.lacking = 0;
    if (this.size > LARGE) this.budget.mayRead(this);
    return body.subarray(0, this.size);
  }

  /** From now on it waits for the target, and for its client to take the response. */
  judged(): void {
    this.isJudged = true;
  }

  release(): void {
    this.budget.release(this);
  }

  holding(): Holding {
    const { size: held, lacking, isJudged, request } = this;
    const awaits = lacking > 0 ? 'sender' : isJudged ? 'receiver' : 'gate';
    return { held, lacking, gauge: held + request.socket.bytesWritten, awaits };
  }

  resume(): void {
    this.wake?.();
  }

  evict(): void {
    this.request.socket.destroy();
    this.release();
  }
}
