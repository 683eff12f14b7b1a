import { statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { describeError } from './errors.js';
import type { Logger } from './logger.js';

const POLL_INTERVAL = 500;

export interface ReloadOptions {
  /** Told of each reload, and of a file that is broken. */
  readonly logger?: Logger | undefined;
  /** Ends the watching. */
  readonly signal?: AbortSignal | undefined;
}

/** As the command watches its files: always with a log. */
export interface Watching extends ReloadOptions {
  readonly logger: Logger;
}

export interface Reloadable {
  /** Reads the files again now. If they are broken, the last good ones stay. */
  reload(): void;
}

export interface Watched extends Reloadable {
  onChange(listener: () => void): void;
}

function stampOf(stats: { ino: number; size: number; ctimeMs: number; mtimeMs: number } | undefined): string {
  return stats ? `${stats.ino} ${stats.size} ${stats.ctimeMs} ${stats.mtimeMs}` : 'missing';
}

/**
 * A value loaded from files, and loaded again when they change. It polls, because file events miss the swap of
 * a symbolic link by which Kubernetes updates a Secret. The first load throws.
 */
export class Reloading<Value> implements Watched {
  current: Value;
  /** Counts the good reloads. */
  version = 0;
  private loadedStamp: string;
  private seenStamp = '';
  private readonly listeners: (() => void)[] = [];

  constructor(
    private readonly paths: readonly string[],
    private readonly load: () => Value,
    private readonly options: ReloadOptions,
  ) {
    this.loadedStamp = this.stampNow();
    this.current = load();
    this.schedule();
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  reload(): void {
    const { logger } = this.options;
    const files = this.paths;
    this.loadedStamp = this.stampNow();
    try {
      this.current = this.load();
    } catch (error) {
      const message = `reload failed, so the last good version stays: ${describeError(error).replaceAll('\n', '; ')}`;
      if (logger) logger.error({ files }, message);
      else process.emitWarning(message, 'MproxyReloadWarning');
      return;
    }
    this.version++;
    logger?.info({ files }, 'reloaded');
    for (const listener of this.listeners) listener();
  }

  private stampNow(): string {
    const stampAt = (path: string): string => {
      try {
        return stampOf(statSync(path));
      } catch {
        return stampOf(undefined);
      }
    };
    return this.paths.map(stampAt).join();
  }

  private schedule(): void {
    setTimeout(() => void this.poll(), POLL_INTERVAL).unref();
  }

  private async poll(): Promise<void> {
    const stats = await Promise.all(this.paths.map((path) => stat(path).catch(() => undefined)));
    if (this.options.signal?.aborted) return;
    const stamp = stats.map(stampOf).join();
    // Only once it has stood still for a poll: half of a file may lack a user, or the denies below a grant.
    if (stamp !== this.loadedStamp && stamp === this.seenStamp) this.reload();
    this.seenStamp = stamp;
    this.schedule();
  }
}
