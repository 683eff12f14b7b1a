// Values that are loaded from files and kept up to date, such as passwords, ACLs, rules and certificates.
// reload-group.ts decides when they are reloaded.

import { isGeneratorObject } from 'node:util/types';
import { describeError } from './errors.js';
import { type FileReader, FileSnapshot } from './file-snapshot.js';
import type { Logger } from './logger.js';
import { type Member, ReloadGroup, type Update } from './reload-group.js';
import { runAtOnce, type Steps } from './steps.js';

/** One group for the process, so that handlers which were created separately still reload together. */
const group = new ReloadGroup();

export interface ReloadOptions {
  /** Receives a line for each reload, and for each file that fails to load. */
  readonly logger?: Logger | undefined;
  /** Aborting it stops watching the files. */
  readonly signal?: AbortSignal | undefined;
}

/** The reload options of the `mproxy` command, which always has a logger. */
export interface WatchOptions extends ReloadOptions {
  readonly logger: Logger;
}

export interface Reloadable {
  /**
   * Reads the files again before it returns, and applies them together with any other watched file that has changed.
   * If a file is broken, its last good version stays.
   */
  reload(): void;
}

export interface Watched extends Reloadable {
  /** Counts the changes that were applied. */
  readonly version: number;
  /** The listener is called after every file that changed at the same time has its new value. */
  onChange(listener: () => void): void;
}

/**
 * Builds a value from the files that it reads through `files`, or throws. It must have no side effects, because the
 * value may be applied later or never. A loader of large files returns `Steps`, so as not to block the event loop.
 */
type Loader<Value> = (files: FileReader) => Steps<Value> | Value;

/** Reads every watched file of the process again, and applies the changes together. It never rejects. */
export function reloadAll(): Promise<void> {
  return group.reloadAll();
}

/** What a watched file holds. It is the `file` label of the metric for failed reloads. */
export type FileKind = 'acl' | 'passwords' | 'rules' | 'tls' | 'crl' | 'jwt-key' | 'secret' | 'env';

/** For each kind of file that the process watches, whether all files of that kind loaded when they were last read. */
export function reloadResults(): Map<string, boolean> {
  const results = new Map<string, boolean>();
  for (const { kind, hasFailed } of group.activeMembers())
    if (kind !== undefined) results.set(kind, !hasFailed && results.get(kind) !== false);
  return results;
}

/**
 * A value that is loaded from files, and reloaded when their content changes. The constructor throws if the first load
 * fails.
 */
export class Reloading<Value> implements Watched, Member {
  current: Value;
  version = 0;
  paths: readonly string[] = [];
  stamp = '';
  needsRetry = false;
  readonly signal: AbortSignal | undefined;
  private readonly logger: Logger | undefined;
  /** The fingerprint of the files that `current` was made from. */
  private appliedFingerprint: string;
  /** The fingerprint of the files as they were last read, if they failed to load. */
  private rejectedFingerprint: string | undefined;
  private readonly listeners: (() => void)[] = [];

  constructor(
    private readonly loader: Loader<Value>,
    options: ReloadOptions,
    readonly kind?: FileKind,
  ) {
    this.signal = options.signal;
    this.logger = options.logger;
    const files = new FileSnapshot([]);
    this.current = runAtOnce(this.load(files));
    this.appliedFingerprint = runAtOnce(files.fingerprint(files.requestedPaths));
    this.watch(files, files.requestedPaths);
    group.add(this);
  }

  get hasFailed(): boolean {
    return this.rejectedFingerprint !== undefined;
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  reload(): void {
    group.reloadNow(this);
  }

  *prepare(files: FileSnapshot, isRequested: boolean): Steps<Update> {
    const fingerprint = yield* files.fingerprint(this.paths);
    if (fingerprint === this.appliedFingerprint) return this.unchanged(files, this.paths, isRequested);
    // A file that already failed is loaded again only on request, so that whoever asked sees the error.
    if (fingerprint === this.rejectedFingerprint && !isRequested)
      return { commit: this.watch.bind(this, files, this.paths), announce: () => undefined };

    let value: Value;
    try {
      value = yield* this.load(files);
    } catch (error) {
      return this.failed(files, yield* files.fingerprint(files.requestedPaths), error);
    }
    const loadedFingerprint = yield* files.fingerprint(files.requestedPaths);
    return loadedFingerprint === this.appliedFingerprint
      ? this.unchanged(files, files.requestedPaths, isRequested)
      : this.changed(files, loadedFingerprint, value);
  }

  private *load(files: FileReader): Steps<Value> {
    const result = this.loader(files);
    return isGeneratorObject(result) ? yield* result : result;
  }

  private watch(files: FileSnapshot, paths: readonly string[]): void {
    this.paths = paths;
    this.stamp = files.stamp(paths);
    this.needsRetry = files.needsRetry(paths);
  }

  private unchanged(files: FileSnapshot, paths: readonly string[], isRequested: boolean): Update {
    const hasRecovered = this.hasFailed;
    return {
      commit: (): void => {
        this.watch(files, paths);
        this.rejectedFingerprint = undefined;
      },
      announce: (): void => {
        if (isRequested || hasRecovered) this.logger?.info({ files: paths, unchanged: true }, 'reloaded');
      },
    };
  }

  private failed(files: FileSnapshot, fingerprint: string, error: unknown): Update {
    return {
      commit: (): void => {
        this.watch(files, files.requestedPaths);
        this.rejectedFingerprint = fingerprint;
      },
      announce: (): void => {
        this.report('reload failed, so the last good version stays', error);
      },
    };
  }

  private changed(files: FileSnapshot, fingerprint: string, value: Value): Update {
    return {
      commit: (): void => {
        this.watch(files, files.requestedPaths);
        this.appliedFingerprint = fingerprint;
        this.rejectedFingerprint = undefined;
        this.current = value;
        this.version++;
      },
      announce: (): void => {
        this.logger?.info({ files: this.paths }, 'reloaded');
        for (const listener of this.listeners) {
          try {
            listener();
          } catch (error) {
            // Continue, because a later listener may be the one that disconnects a removed user.
            this.report('a reload was not applied to every connection', error);
          }
        }
      },
    };
  }

  private report(summary: string, error: unknown): void {
    const message = `${summary}: ${describeError(error).replaceAll('\n', '; ')}`;
    if (this.logger) this.logger.error({ files: this.paths }, message);
    else process.emitWarning(message, 'MproxyReloadWarning');
  }
}
