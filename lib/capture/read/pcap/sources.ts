// Resolves paths to capture files, and merges the frames of those files in time order.

import { createReadStream } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileError } from '../../../support/errors.js';
import { CHUNK_SIZE, framesOf } from './file.js';
import type { CapturedFrame } from './frame.js';
import { Report } from '../report.js';

/** tcpdump numbers its rotated files after the extension. */
const CAPTURE_NAME = /\.(?:pcap|pcapng|cap)\d*(?:\.gz)?$/i;

export interface Source {
  readonly name: string;
  /** Undefined for a pipe, which can be read only once. */
  readonly size: number | undefined;
  open(): AsyncIterable<Buffer>;
}

async function sourcesAt(path: string): Promise<Source[]> {
  if (path === '-') return [{ name: 'standard input', size: undefined, open: () => process.stdin }];
  const stats = await stat(path).catch((error: unknown) => {
    throw fileError('read', path, error);
  });
  if (!stats.isDirectory())
    return [
      {
        name: path,
        size: stats.isFile() ? stats.size : undefined,
        open: () => createReadStream(path, { highWaterMark: CHUNK_SIZE }),
      },
    ];
  const entries = await readdir(path, { withFileTypes: true });
  const names = entries
    .filter((entry) => !entry.isDirectory() && CAPTURE_NAME.test(entry.name))
    .map(({ name }) => name);
  if (names.length === 0) throw new Error(`${path} holds no .pcap or .pcapng file`);
  return sourcesOf(names.sort().map((name) => join(path, name)));
}

/** A folder expands to the captures in it, and `-` means standard input. */
export async function sourcesOf(paths: readonly string[]): Promise<Source[]> {
  return (await Promise.all([...new Set(paths)].map(sourcesAt))).flat();
}

/**
 * Reads a file's frames, and tolerates a missing file: a running proxy deletes its oldest capture from time to time.
 */
async function* unlessDeleted(source: Source, report: Report): AsyncGenerator<CapturedFrame[]> {
  try {
    yield* framesOf(source.open(), source.name, report);
  } catch (error) {
    if (((error as Error).cause as NodeJS.ErrnoException | undefined)?.code !== 'ENOENT') throw error;
    report.count('files that were deleted before they could be read', source.name);
  }
}

async function firstFrameTime(source: Source): Promise<number> {
  if (source.size === undefined) return -Infinity;
  for await (const [first] of unlessDeleted(source, new Report())) return first?.time ?? -Infinity;
  return -Infinity;
}

interface OpenFile {
  readonly batches: AsyncGenerator<CapturedFrame[]>;
  batch: CapturedFrame[];
  at: number;
}

/**
 * The time of a file's next frame. An exhausted batch sorts first, so that it is refilled before the merge continues.
 */
function timeAt({ batch, at }: OpenFile): number {
  return batch[at]?.time ?? -Infinity;
}

/**
 * Merges the files by time. A file is opened only when its first frame is due, so only files that overlap in time are
 * open together.
 */
export async function* inOrder(sources: readonly Source[], report: Report): AsyncGenerator<CapturedFrame[]> {
  const waiting: { source: Source; start: number }[] = [];
  for (const source of sources)
    waiting.push({ source, start: sources.length > 1 ? await firstFrameTime(source) : 0 });
  waiting.sort((a, b) => (a.start < b.start ? -1 : a.start > b.start ? 1 : 0)).reverse();

  const open: OpenFile[] = [];
  let frames: CapturedFrame[] = [];
  try {
    for (;;) {
      const earliest = open.reduce<OpenFile | undefined>(
        (best, file) => (best && timeAt(best) <= timeAt(file) ? best : file),
        undefined,
      );
      const next = waiting.at(-1);
      const frame = earliest?.batch[earliest.at];
      if (next && (!earliest || next.start < timeAt(earliest))) {
        open.push({ batches: unlessDeleted(next.source, report), batch: [], at: 0 });
        waiting.pop();
      } else if (!earliest) {
        return;
      } else if (frame) {
        frames.push(frame);
        earliest.at++;
      } else {
        yield frames;
        frames = [];
        const read = await earliest.batches.next();
        if (read.done) open.splice(open.indexOf(earliest), 1);
        else {
          earliest.batch = read.value;
          earliest.at = 0;
        }
      }
    }
  } finally {
    for (const { batches } of open) await batches.return(undefined);
  }
}
