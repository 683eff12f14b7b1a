import type { FrameNote } from './notes.js';

/** One captured frame, from a file of any format. */
export interface CapturedFrame {
  /** In Unix milliseconds. */
  readonly time: number;
  readonly linkType: number;
  /** The captured bytes, which the snap length may have truncated. */
  readonly data: Buffer;
  /** In mproxy's own captures, the id of the process that wrote the file. */
  readonly run?: string | undefined;
  readonly note?: FrameNote | undefined;
}

/** A parser for a file format that consists of a sequence of records. */
export interface Format {
  /** How many bytes `sizeAt` needs. */
  readonly headerSize: number;
  /** The total size of the record that starts at `at`. */
  sizeAt(bytes: Buffer, at: number): number;
  /** Parses one record. Returns undefined if it is not a frame, such as a file header. */
  read(bytes: Buffer, at: number, end: number): CapturedFrame | undefined;
}

/** The rest of the file cannot be read. */
export class DamagedFileError extends Error {}

/** Treats times before 1970 or after the year 9999 as damage, since few programs can display them. */
export function checkedTime(time: number): number {
  if (time >= 0 && time < 253_402_300_800_000) return time;
  throw new DamagedFileError('a time is out of range');
}

export function uint32(bytes: Buffer, at: number, isLittleEndian: boolean): number {
  return isLittleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
}
