import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { TimeSlicer, runThenPause } from './time-slicer.js';

const MAX_BYTES = 16 * 1024 * 1024;
const JOB_OVERHEAD = 1024;
/** Readers wait for the backlog, so what has waited this many milliseconds is skipped. */
const MAX_AGE = 2000;

interface Job {
  readonly bytes: number;
  readonly since: number;
  readonly run: () => void;
  readonly skip: (() => void) | undefined;
}

/** The decoding that diagnoses need, done in order behind the relay. What it cannot keep up with is skipped. */
export class Backlog {
  private readonly waiting: Job[] = [];
  private readonly expected = new Set<Promise<void>>();
  private bytes = 0;
  private isWorking = false;

  /** Nobody waits on the reader of a capture, which is not live, so its jobs run at once. */
  constructor(
    private readonly isLive: boolean,
    private readonly logger: Logger,
  ) {}

  /** `bytes` is what the job keeps alive. */
  add(bytes: number, run: () => void, skip?: () => void): void {
    if (!this.isLive) run();
    else if (this.bytes + bytes + JOB_OVERHEAD > MAX_BYTES) skip?.();
    else this.push(bytes + JOB_OVERHEAD, run, skip);
  }

  /** Work that is done elsewhere, and that readers wait for too. */
  expect(work: Promise<void>): void {
    this.expected.add(work);
    void work.then(() => this.expected.delete(work));
  }

  /** Resolves once all that waits now is done. */
  async caughtUp(): Promise<void> {
    if (this.expected.size > 0) await Promise.all(this.expected);
    if (this.isWorking)
      await new Promise<void>((resolve) => {
        this.push(0, resolve, resolve);
      });
  }

  private push(bytes: number, run: Job['run'], skip: Job['skip']): void {
    this.bytes += bytes;
    this.waiting.push({ bytes, since: performance.now(), run, skip });
    if (!this.isWorking) void this.work();
  }

  private async work(): Promise<void> {
    this.isWorking = true;
    const pace = new TimeSlicer();
    while (this.waiting.length > 0) {
      await pace.yieldToRelay();
      for (const job of this.waiting.splice(0)) {
        if (pace.shouldYield) await pace.yieldToRelay();
        this.finish(job);
      }
    }
    this.isWorking = false;
  }

  private finish({ bytes, since, run, skip }: Job): void {
    this.bytes -= bytes;
    try {
      if (performance.now() - since > MAX_AGE) skip?.();
      else runThenPause(run);
    } catch (error) {
      this.logger.error({ reason: describeError(error) }, 'the inspector failed to check a message');
    }
  }
}
