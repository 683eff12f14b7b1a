// Reads files for reloading. A change is detected in two stages: a cheap stamp of the metadata shows that a file may
// have changed, and a fingerprint of the content shows whether it really has.

import { createHash } from 'node:crypto';
import { type Stats, statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import type { Steps } from './steps.js';
import { decodeText, readBytes } from './text-file.js';

const HASHED_PER_STEP = 512 * 1024;
/** These errors mean that the file does not exist. No retry is needed, because its stamp changes when it appears. */
const ABSENT = new Set(['ENOENT', 'ENOTDIR', 'EISDIR']);

/** How a loader reads its files. Every path that it asks for is watched, even if the read throws. */
export interface FileReader {
  bytes(path: string): Buffer;
  text(path: string): string;
}

interface FileState {
  readonly stamp: string;
  readonly content: Buffer | Error;
  digest?: string;
}

function stampOf(stats: Stats | undefined): string {
  return stats ? `${stats.ino} ${stats.size} ${stats.ctimeMs} ${stats.mtimeMs}` : 'missing';
}

function stampAt(path: string): string {
  try {
    return stampOf(statSync(path));
  } catch {
    return stampOf(undefined);
  }
}

/** A stamp is a summary of the files' metadata, which changes whenever one is written or replaced. */
export function readStampSync(paths: readonly string[]): string {
  return paths.map(stampAt).join();
}

export async function readStamp(paths: readonly string[]): Promise<string> {
  const stats = await Promise.all(paths.map((path) => stat(path).catch(() => undefined)));
  return stats.map(stampOf).join();
}

function isTransient(content: Buffer | Error): boolean {
  return content instanceof Error && !ABSENT.has((content.cause as NodeJS.ErrnoException).code ?? '');
}

function* digestOf(content: Buffer | Error): Steps<string> {
  if (content instanceof Error) return isTransient(content) ? 'unreadable' : 'absent';
  const hash = createHash('sha256');
  for (let start = 0; start < content.length; start += HASHED_PER_STEP) {
    hash.update(content.subarray(start, start + HASHED_PER_STEP));
    yield;
  }
  return hash.digest('base64');
}

/** Reads each file only once, so that the content that is compared is also the content that is parsed. */
export class FileSnapshot implements FileReader {
  private readonly requested = new Set<string>();

  /** Reads `paths` now, and any other file when it is first asked for. */
  constructor(
    paths: readonly string[],
    private readonly files = new Map<string, FileState>(),
  ) {
    for (const path of paths) this.stateOf(path);
  }

  /** The same content for another loader, with its own list of requested paths. */
  fork(): FileSnapshot {
    return new FileSnapshot([], this.files);
  }

  /** The paths that the loader has asked for. */
  get requestedPaths(): string[] {
    return [...this.requested];
  }

  bytes(path: string): Buffer {
    this.requested.add(path);
    const { content } = this.stateOf(path);
    if (content instanceof Error) throw content;
    return content;
  }

  text(path: string): string {
    return decodeText(this.bytes(path), path);
  }

  stamp(paths: readonly string[]): string {
    return paths.map((path) => this.stateOf(path).stamp).join();
  }

  /** Whether a read failed for a reason that can pass with no change to the file, such as a lack of descriptors. */
  needsRetry(paths: readonly string[]): boolean {
    return paths.some((path) => isTransient(this.stateOf(path).content));
  }

  /** A string that is equal for two snapshots only if these files have the same content in both. */
  *fingerprint(paths: readonly string[]): Steps<string> {
    const parts: string[] = [];
    for (const path of paths) {
      const file = this.stateOf(path);
      file.digest ??= yield* digestOf(file.content);
      parts.push(path, file.digest);
    }
    return parts.join('\0');
  }

  private stateOf(path: string): FileState {
    let file = this.files.get(path);
    if (file) return file;
    // The stamp is taken first, so that a write during the read shows as a further change.
    const stamp = stampAt(path);
    try {
      file = { stamp, content: readBytes(path) };
    } catch (error) {
      file = { stamp, content: error as Error };
    }
    this.files.set(path, file);
    return file;
  }
}
