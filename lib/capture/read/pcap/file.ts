// Reads one capture file, gzipped or not, as batches of frames, in bounded memory.

import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { describeError, fileError } from '../../../support/errors.js';
import { type CapturedFrame, DamagedFileError, type Format } from './frame.js';
import { Pcap } from './pcap.js';
import { Pcapng } from './pcapng.js';
import type { Report } from '../report.js';

export const CHUNK_SIZE = 64 * 1024;
const MAGIC_SIZE = 4;

/** Buffers a stream so that a given number of bytes can be read at once. */
class Input {
  bytes: Buffer = Buffer.alloc(0);

  constructor(private readonly chunks: AsyncIterator<Buffer>) {}

  /** Reads until `bytes` holds at least `size` bytes. Returns false if the stream ends first. */
  async fill(size: number): Promise<boolean> {
    const parts = [this.bytes];
    let length = this.bytes.length;
    while (length < size) {
      const next = await this.chunks.next();
      if (next.done) break;
      parts.push(next.value);
      length += next.value.length;
    }
    this.bytes = Buffer.concat(parts, length);
    return length >= size;
  }

  async *remaining(): AsyncGenerator<Buffer> {
    yield this.bytes;
    for (let next; !(next = await this.chunks.next()).done;) yield next.value;
  }
}

async function* gunzipped(input: Input): AsyncGenerator<Buffer> {
  try {
    yield* pipeline(
      Readable.from(input.remaining()),
      createGunzip({ chunkSize: CHUNK_SIZE }),
      () => undefined,
    );
  } catch (error) {
    throw new DamagedFileError(`gzip: ${describeError(error)}`);
  }
}

/** Yields all the complete records in the buffer as one batch, and then reads enough for the next record. */
async function* batchesOf(input: Input, format: Format): AsyncGenerator<CapturedFrame[]> {
  for (let needed = format.headerSize; await input.fill(needed);) {
    const { bytes } = input;
    const batch: CapturedFrame[] = [];
    let at = 0;
    try {
      for (
        ;
        at + (needed = format.headerSize) <= bytes.length &&
        at + (needed = format.sizeAt(bytes, at)) <= bytes.length;
        at += needed
      ) {
        const frame = format.read(bytes, at, at + needed);
        if (frame) batch.push(frame);
      }
    } finally {
      // The frames before a damaged record are still valid.
      if (batch.length > 0) yield batch;
    }
    input.bytes = bytes.subarray(at);
  }
  if (input.bytes.length > 0) throw new DamagedFileError('it ends in the middle of a frame');
}

/**
 * Throws if the file is not a capture. A truncated or damaged file yields its readable frames and adds a warning to
 * the report.
 */
export async function* framesOf(
  chunks: AsyncIterable<Buffer>,
  name: string,
  report: Report,
): AsyncGenerator<CapturedFrame[]> {
  const iterator = chunks[Symbol.asyncIterator]();
  try {
    let input = new Input(iterator);
    if ((await input.fill(MAGIC_SIZE)) && input.bytes.readUInt16BE(0) === 0x1f8b)
      input = new Input(gunzipped(input));
    const format =
      (await input.fill(MAGIC_SIZE)) &&
      (Pcap.startingWith(input.bytes) ?? Pcapng.startingWith(input.bytes, report));
    if (format) yield* batchesOf(input, format);
    else if (input.bytes.length > 0)
      throw new Error('it is not a capture; expected pcap or pcapng, gzipped or not');
    else report.count('files that are empty', name);
  } catch (error) {
    if (!(error instanceof DamagedFileError)) throw fileError('read', name, error);
    report.count(
      'files that are truncated or damaged, and were read only in part',
      `${name}: ${error.message}`,
    );
  } finally {
    await iterator.return?.();
  }
}
