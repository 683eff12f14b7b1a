import { isUtf8 } from 'node:buffer';
import { unzipSync } from 'node:zlib';
import type { CostMeter } from './cost-meter.js';

/**
 * The cost per compressed byte. It is high because a stream of empty blocks makes zlib rebuild its tables
 * constantly.
 */
const COMPRESSED_BYTE_STEPS = 12;

export function compressionOf(bytes: Buffer): 'gzip' | 'zlib' | undefined {
  const [first = 0, second = 0] = bytes;
  if (first === 0x1f && second === 0x8b) return 'gzip';
  // Text and some protobuf messages can start with the same bytes as zlib data.
  return first === 0x78 && (first * 256 + second) % 31 === 0 && !isUtf8(bytes) ? 'zlib' : undefined;
}

export function inflate(bytes: Buffer, maxOutputLength: number, work: CostMeter): Buffer {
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
