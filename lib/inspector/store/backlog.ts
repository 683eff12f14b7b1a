import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { TimeSlicer, runThenPause } from './time-slicer.js';

const MAX_BYTES = 16 * 1024 * 1024;
/** The bytes counted for each job, besides the data that it holds. */
const JOB_OVERHEAD = 1024;
/** A job that has waited this many milliseconds is skipped, because API requests wait for the backlog to empty. */
const MAX_AGE = 2000;

interface Job {
  readonly bytes: number;
  readonly queuedAt: number;
  readonly run: () => void;
  readonly skip: (() => void) | undefined;
}

/**
 * A queue for the payload decoding that diagnoses need. Jobs run in order and in time slices, off the packet path,
 * so that they do not delay relaying. A job is skipped if the queue is full or the job has waited too long.
 */
export class Backlog {
  private readonly waiting: Job[] = [];
  private readonly tracked = new Set<Promise<void>>();
  private bytes = 0;
  private isWorking = false;

  /** When reading a capture (`isLive` is false) there is no traffic to delay, so jobs run immediately. */
  constructor(
    private readonly isLive: boolean,
    private readonly logger: Logger,
  ) {}

  /**
   * `bytes` is the memory that the job holds while queued. If the job is skipped, `skip` is called instead of
   * `run`.
   */
  add(bytes: number, run: () => void, skip?: () => void): void {
    if (!this.isLive) run();
    else if (this.bytes + bytes + JOB_OVERHEAD > MAX_BYTES) skip?.();
    else this.push(bytes + JOB_OVERHEAD, run, skip);
  }

  /** Makes `caughtUp` also wait for work that runs outside this queue. */
  track(work: Promise<void>): void {
    this.tracked.add(work);
    void work.then(() => this.tracked.delete(work));
  }

  /** Resolves once all the work that is pending now has finished. */
  async caughtUp(): Promise<void> {
    if (this.tracked.size > 0) await Promise.all(this.tracked);
    if (this.isWorking)
      await new Promise<void>((resolve) => {
        this.push(0, resolve, resolve);
      });
  }

  private push(bytes: number, run: Job['run'], skip: Job['skip']): void {
    this.bytes += bytes;
    this.waiting.push({ bytes, queuedAt: performance.now(), run, skip });
    if (!this.isWorking) void this.work();
  }

  private async work(): Promise<void> {
    this.isWorking = true;
    const slicer = new TimeSlicer();
    while (this.waiting.length > 0) {
      await slicer.yieldToRelay();
      for (const job of this.waiting.splice(0)) {
        if (slicer.shouldYield) await slicer.yieldToRelay();
        this.runJob(job);
      }
    }
    this.isWorking = false;
  }

  private runJob({ bytes, queuedAt, run, skip }: Job): void {
    this.bytes -= bytes;
    try {
      if (performance.now() - queuedAt > MAX_AGE) skip?.();
      else runThenPause(run);
    } catch (error) {
      this.logger.error({ reason: describeError(error) }, 'the inspector failed to check a message');
    }
  }
}
