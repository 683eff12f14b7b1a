import { randomUUID } from 'node:crypto';
import { APPLICATION, BlockType, BYTE_ORDER_MAGIC, FORMAT_VERSION, OptionCode } from '../../format.js';
import { type CapturedFrame, checkedTime, DamagedFileError, type Format, uint32 } from './frame.js';
import { readComment, readNote, readSectionNote, type FrameNote } from './notes.js';
import type { Report } from '../report.js';

const MIN_BLOCK_SIZE = 12;
const MAX_BLOCK_SIZE = 320 * 1024 * 1024;
const MAX_INTERFACES = 4096;

interface Interface {
  readonly linkType: number;
  readonly ticksInMillisecond: number;
  /** Added to every timestamp, in milliseconds. */
  readonly offset: number;
}

/** Decodes the `if_tsresol` option: a negative power of ten, or of two if the top bit is set. */
function ticksInMillisecond(resolution = 6): number {
  return (resolution & 0x80 ? 2 ** (resolution & 0x7f) : 10 ** resolution) / 1000;
}

/** Parses the pcapng format, which Wireshark and mproxy write. */
export class Pcapng implements Format {
  readonly headerSize = MIN_BLOCK_SIZE;
  private isLittleEndian = true;
  private interfaces: Interface[] = [];
  /** The id of the process that wrote the current section. Undefined unless mproxy wrote it. */
  private run: string | undefined;
  /** The time of the last frame. A Simple Packet Block has no timestamp, so it gets this one. */
  private time = 0;

  private constructor(private readonly report: Report) {}

  static startingWith(bytes: Buffer, report: Report): Pcapng | undefined {
    return bytes.readUInt32LE(0) === BlockType.sectionHeader ? new Pcapng(report) : undefined;
  }

  sizeAt(bytes: Buffer, at: number): number {
    if (bytes.readUInt32LE(at) === BlockType.sectionHeader)
      this.isLittleEndian = bytes.readUInt32LE(at + 8) === BYTE_ORDER_MAGIC;
    const size = uint32(bytes, at + 4, this.isLittleEndian);
    if (size < MIN_BLOCK_SIZE || size > MAX_BLOCK_SIZE || size % 4 !== 0)
      throw new DamagedFileError(`a block claims ${size} bytes`);
    return size;
  }

  read(bytes: Buffer, at: number, end: number): CapturedFrame | undefined {
    const block = bytes.subarray(at, end);
    if (this.readUint32(block, block.length - 4) !== block.length)
      throw new DamagedFileError("a block's two lengths differ");
    const type = this.readUint32(block, 0);
    if (type === BlockType.enhancedPacket) return this.packet(block, this.readUint32(block, 8));
    if (type === BlockType.obsoletePacket) return this.packet(block, this.readUint16(block, 8));
    if (type === BlockType.simplePacket)
      return {
        time: this.time,
        linkType: this.interfaceAt(0).linkType,
        data: block.subarray(12, Math.min(12 + this.readUint32(block, 8), block.length - 4)),
      };
    if (type === BlockType.sectionHeader) this.section(block);
    else if (type === BlockType.interfaceDescription) this.describeInterface(block);
    else if (type === BlockType.state && this.run !== undefined)
      this.report.saved.addRecord(block.subarray(8, -4));
    return undefined;
  }

  private readUint32(block: Buffer, at: number): number {
    if (at + 4 > block.length) throw new DamagedFileError('a block is too short');
    return uint32(block, at, this.isLittleEndian);
  }

  private readUint16(block: Buffer, at: number): number {
    return this.isLittleEndian ? block.readUInt16LE(at) : block.readUInt16BE(at);
  }

  /**
   * Reads a block's options. The values of a repeated option are concatenated, since a long note is split across
   * several.
   */
  private options(block: Buffer, start: number): Map<number, Buffer> {
    const parts = new Map<number, Buffer[]>();
    for (let at = start; at + 8 <= block.length;) {
      const code = this.readUint16(block, at);
      const size = this.readUint16(block, at + 2);
      if (code === 0) break;
      const values = parts.get(code) ?? [];
      parts.set(code, values);
      values.push(block.subarray(at + 4, at + 4 + size));
      at += 4 + ((size + 3) & ~3);
    }
    return new Map(Array.from(parts, ([code, values]) => [code, Buffer.concat(values)]));
  }

  private section(block: Buffer): void {
    const options = this.options(block, 24);
    const isOurs = options.get(OptionCode.application)?.toString() === APPLICATION;
    const noteBytes = isOurs ? options.get(OptionCode.note) : undefined;
    const note = noteBytes && readSectionNote(noteBytes);
    if (note && note.version > FORMAT_VERSION)
      throw new Error(`it has format ${note.version}, so it needs a newer mproxy`);
    this.run = isOurs ? (note?.run ?? randomUUID()) : undefined;
    this.interfaces = [];
    this.report.saved.sections++;
    if (note?.saved) this.report.saved.notes.push(note.saved);
  }

  private describeInterface(block: Buffer): void {
    if (this.interfaces.length === MAX_INTERFACES)
      throw new DamagedFileError('it describes too many interfaces');
    const options = this.options(block, 16);
    const seconds = options.get(OptionCode.timeOffset);
    const offset =
      seconds?.length === 8 ? (this.isLittleEndian ? seconds.readBigInt64LE() : seconds.readBigInt64BE()) : 0;
    this.interfaces.push({
      linkType: this.readUint16(block, 8),
      ticksInMillisecond: ticksInMillisecond(options.get(OptionCode.timeResolution)?.[0]),
      offset: Number(offset) * 1000,
    });
  }

  private interfaceAt(index: number): Interface {
    const found = this.interfaces[index];
    if (!found) throw new DamagedFileError('a frame names an interface that is not described');
    return found;
  }

  private packet(block: Buffer, index: number): CapturedFrame {
    const { linkType, ticksInMillisecond: ticks, offset } = this.interfaceAt(index);
    const end = 28 + this.readUint32(block, 20);
    if (end > block.length - 4) throw new DamagedFileError('a frame is longer than its block');
    this.time = checkedTime(
      offset + (this.readUint32(block, 12) * 2 ** 32 + this.readUint32(block, 16)) / ticks,
    );
    const optionsAt = (end + 3) & ~3;
    const note = optionsAt < block.length - 4 ? this.noteFrom(this.options(block, optionsAt)) : undefined;
    return { time: this.time, linkType, data: block.subarray(28, end), run: this.run, note };
  }

  private noteFrom(options: Map<number, Buffer>): FrameNote | undefined {
    const drops = options.get(OptionCode.dropCount);
    const lost =
      drops?.length === 8
        ? Number(this.isLittleEndian ? drops.readBigUInt64LE() : drops.readBigUInt64BE())
        : 0;
    this.report.hasGaps ||= lost > 0;
    if (lost > 0)
      this.report.count(
        'packets that were not recorded',
        `before ${new Date(this.time).toISOString()}`,
        lost,
      );
    if (this.run === undefined) return undefined;

    const noteBytes = options.get(OptionCode.note);
    const comment = options.get(OptionCode.comment);
    if (!noteBytes) return comment && readComment(comment.toString());
    const note = readNote(noteBytes);
    if (!note) this.report.count('notes that are damaged');
    return note && { ...note, move: undefined, otherForm: options.get(OptionCode.otherForm) };
  }
}
