import { isUtf8 } from 'node:buffer';
import { unzipSync } from 'node:zlib';
import type { Work } from './work.js';

/** A stream of empty blocks makes zlib build its tables anew every few bytes. */
const COMPRESSED_BYTE_STEPS = 12;

export function compressionOf(bytes: Buffer): 'gzip' | 'zlib' | undefined {
  const [first = 0, second = 0] = bytes;
  if (first === 0x1f && second === 0x8b) return 'gzip';
  // Text, and a protobuf message too, can start as zlib does.
  return first === 0x78 && (first * 256 + second) % 31 === 0 && !isUtf8(bytes) ? 'zlib' : undefined;
}

export function inflate(bytes: Buffer, maxOutputLength: number, work: Work): Buffer {
  work.spend(bytes.length * COMPRESSED_BYTE_STEPS);
  try {
    const inflated = unzipSync(bytes, { maxOutputLength });
    work.spend(inflated.length);
    return inflated;
  } catch (error) {
    if (error instanceof RangeError)
      throw new Error(`it inflates to more than ${maxOutputLength} bytes`, { cause: error });
    throw error;
  }
}
