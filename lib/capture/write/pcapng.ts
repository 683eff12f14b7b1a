// Encodes the pcapng blocks that a capture needs, in little-endian order: section header, interface description, packet,
// and mproxy's own state block.

import {
  APPLICATION,
  BlockType,
  BYTE_ORDER_MAGIC,
  FORMAT_VERSION,
  LINK_TYPE_RAW_IP,
  type Note,
  OptionCode,
  type SavedNote,
  type SectionNote,
} from '../format.js';

const VERSION_1_0 = 1;
const UNKNOWN_LENGTH = [0xffffffff, 0xffffffff];
const NO_SNAP_LENGTH = 0;
const MAX_OPTION_BYTES = 0xfffc;
const MAX_COMMENT_CHARACTERS = 2000;

/** The pcapng options to attach to a frame. */
export interface FrameOptions {
  readonly comment?: string;
  readonly note?: Note | undefined;
  readonly otherForm?: Buffer | undefined;
  /** How many packets are missing before this frame. */
  readonly lost?: number;
}

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  values.forEach((value, index) => bytes.writeUInt32LE(value, 4 * index));
  return bytes;
}

function option(code: number, value: Buffer | string | undefined = ''): Buffer[] {
  if (value === '') return [];
  const bytes = typeof value === 'string' ? Buffer.from(value) : value;
  const parts: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += MAX_OPTION_BYTES) {
    const part = bytes.subarray(at, at + MAX_OPTION_BYTES);
    parts.push(words(code + part.length * 0x10000), part, Buffer.alloc(-part.length & 3));
  }
  return parts;
}

function lengthOf(parts: readonly Buffer[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}

function block(
  type: number,
  fields: readonly number[],
  data: readonly Buffer[],
  options: readonly Buffer[],
): Buffer {
  const optionsAt = (8 + 4 * fields.length + lengthOf(data) + 3) & ~3;
  const length = optionsAt + (options.length > 0 ? lengthOf(options) + 4 : 0) + 4;
  const bytes = Buffer.allocUnsafe(length).fill(0);
  let at = bytes.writeUInt32LE(length, bytes.writeUInt32LE(type));
  for (const field of fields) at = bytes.writeUInt32LE(field, at);
  for (const part of data) at += part.copy(bytes, at);
  at = optionsAt;
  for (const part of options) at += part.copy(bytes, at);
  bytes.writeUInt32LE(length, length - 4);
  return bytes;
}

/** `comment` is for people, and Wireshark shows it among the file's properties. */
export function fileHeader(run: string, saved?: SavedNote, comment?: string): Buffer {
  const note: SectionNote = { version: FORMAT_VERSION, run, saved };
  const options = [
    ...option(OptionCode.comment, comment?.slice(0, MAX_COMMENT_CHARACTERS)),
    ...option(OptionCode.application, APPLICATION),
    ...option(OptionCode.note, JSON.stringify(note)),
  ];
  return Buffer.concat([
    block(BlockType.sectionHeader, [BYTE_ORDER_MAGIC, VERSION_1_0, ...UNKNOWN_LENGTH], [], options),
    block(BlockType.interfaceDescription, [LINK_TYPE_RAW_IP, NO_SNAP_LENGTH], [], []),
  ]);
}

/** The JSON is padded with spaces, so that a reader can parse the block's whole body. */
export function stateBlock(json: string): Buffer {
  const bytes = Buffer.from(json);
  return block(BlockType.state, [], [bytes, Buffer.alloc(-bytes.length & 3, ' ')], []);
}

function optionsFor({ comment, note, otherForm, lost }: FrameOptions): Buffer[] {
  return [
    ...option(OptionCode.comment, comment?.slice(0, MAX_COMMENT_CHARACTERS)),
    ...option(OptionCode.dropCount, lost ? words(lost % 2 ** 32, Math.floor(lost / 2 ** 32)) : ''),
    ...option(OptionCode.note, note && JSON.stringify(note)),
    ...option(OptionCode.otherForm, otherForm),
  ];
}

/** `time` is in milliseconds since 1970. */
export function packetBlock(time: number, datagram: readonly Buffer[], frameOptions?: FrameOptions): Buffer {
  const microseconds = Math.round(time * 1000);
  const size = lengthOf(datagram);
  const fields = [0, Math.floor(microseconds / 2 ** 32), microseconds % 2 ** 32, size, size];
  return block(BlockType.enhancedPacket, fields, datagram, frameOptions ? optionsFor(frameOptions) : []);
}
