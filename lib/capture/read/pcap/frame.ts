import type { Remark } from './notes.js';

/** One captured frame, from a file of any format. */
export interface CapturedFrame {
  /** In Unix milliseconds. */
  readonly time: number;
  readonly linkType: number;
  /** As much as was captured. */
  readonly data: Buffer;
  /** For a capture of ours, the process that made it. */
  readonly run?: string | undefined;
  readonly remark?: Remark | undefined;
}

/** A file format, as a row of records. */
export interface Format {
  /** How many bytes `sizeAt` needs. */
  readonly headerSize: number;
  sizeAt(bytes: Buffer, at: number): number;
  /** Undefined for a record that is no frame. */
  read(bytes: Buffer, at: number, end: number): CapturedFrame | undefined;
}

/** The file cannot be read from here on. */
export class Damage extends Error {}

/** Times after the year 9999 are taken as damage, since few programs can show them. */
export function checkedTime(time: number): number {
  if (time >= 0 && time < 253_402_300_800_000) return time;
  throw new Damage('a time is out of range');
}

export function uint32(bytes: Buffer, at: number, isLittle: boolean): number {
  return isLittle ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
}
