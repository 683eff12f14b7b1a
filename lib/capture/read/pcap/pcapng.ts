import { randomUUID } from 'node:crypto';
import { APPLICATION, BlockType, BYTE_ORDER_MAGIC, FORMAT_VERSION, OptionCode } from '../../format.js';
import { type CapturedFrame, checkedTime, Damage, type Format, uint32 } from './frame.js';
import { readComment, readNote, readSectionNote, type Remark } from './notes.js';
import type { Report } from '../report.js';

const MIN_BLOCK_SIZE = 12;
const MAX_BLOCK_SIZE = 320 * 1024 * 1024;
const MAX_INTERFACES = 4096;

interface Interface {
  readonly linkType: number;
  readonly ticksInMillisecond: number;
  readonly offset: number;
}

/** A power of ten, or of two if the top bit is set. */
function ticksInMillisecond(resolution = 6): number {
  return (resolution & 0x80 ? 2 ** (resolution & 0x7f) : 10 ** resolution) / 1000;
}

/** Wireshark's format, and ours. */
export class Pcapng implements Format {
  readonly headerSize = MIN_BLOCK_SIZE;
  private isLittle = true;
  private interfaces: Interface[] = [];
  private run: string | undefined;
  private time = 0;

  private constructor(private readonly report: Report) {}

  static startingWith(bytes: Buffer, report: Report): Pcapng | undefined {
    return bytes.readUInt32LE(0) === BlockType.sectionHeader ? new Pcapng(report) : undefined;
  }

  sizeAt(bytes: Buffer, at: number): number {
    if (bytes.readUInt32LE(at) === BlockType.sectionHeader)
      this.isLittle = bytes.readUInt32LE(at + 8) === BYTE_ORDER_MAGIC;
    const size = uint32(bytes, at + 4, this.isLittle);
    if (size < MIN_BLOCK_SIZE || size > MAX_BLOCK_SIZE || size % 4 !== 0)
      throw new Damage(`a block claims ${size} bytes`);
    return size;
  }

  read(bytes: Buffer, at: number, end: number): CapturedFrame | undefined {
    const block = bytes.subarray(at, end);
    if (this.word(block, block.length - 4) !== block.length) throw new Damage("a block's two lengths differ");
    const type = this.word(block, 0);
    if (type === BlockType.enhancedPacket) return this.packet(block, this.word(block, 8));
    if (type === BlockType.obsoletePacket) return this.packet(block, this.short(block, 8));
    if (type === BlockType.simplePacket)
      return {
        time: this.time,
        linkType: this.interfaceAt(0).linkType,
        data: block.subarray(12, Math.min(12 + this.word(block, 8), block.length - 4)),
      };
    if (type === BlockType.sectionHeader) this.section(block);
    else if (type === BlockType.interfaceDescription) this.describeInterface(block);
    return undefined;
  }

  private word(block: Buffer, at: number): number {
    if (at + 4 > block.length) throw new Damage('a block is too short');
    return uint32(block, at, this.isLittle);
  }

  private short(block: Buffer, at: number): number {
    return this.isLittle ? block.readUInt16LE(at) : block.readUInt16BE(at);
  }

  /** The values of an option that is repeated are joined. */
  private options(block: Buffer, start: number): Map<number, Buffer> {
    const parts = new Map<number, Buffer[]>();
    for (let at = start; at + 8 <= block.length;) {
      const [code, size] = [this.short(block, at), this.short(block, at + 2)];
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
    const written = isOurs ? options.get(OptionCode.note) : undefined;
    const note = written && readSectionNote(written);
    if (note && note.version > FORMAT_VERSION)
      throw new Error(`it has format ${note.version}, so it needs a newer mproxy`);
    this.run = isOurs ? (note?.run ?? randomUUID()) : undefined;
    this.interfaces = [];
  }

  private describeInterface(block: Buffer): void {
    if (this.interfaces.length === MAX_INTERFACES) throw new Damage('it describes too many interfaces');
    const options = this.options(block, 16);
    const seconds = options.get(OptionCode.timeOffset);
    const offset =
      seconds?.length === 8 ? (this.isLittle ? seconds.readBigInt64LE() : seconds.readBigInt64BE()) : 0;
    this.interfaces.push({
      linkType: this.short(block, 8),
      ticksInMillisecond: ticksInMillisecond(options.get(OptionCode.timeResolution)?.[0]),
      offset: Number(offset) * 1000,
    });
  }

  private interfaceAt(index: number): Interface {
    const found = this.interfaces[index];
    if (!found) throw new Damage('a frame names an interface that is not described');
    return found;
  }

  private packet(block: Buffer, index: number): CapturedFrame {
    const { linkType, ticksInMillisecond: ticks, offset } = this.interfaceAt(index);
    const end = 28 + this.word(block, 20);
    if (end > block.length - 4) throw new Damage('a frame is longer than its block');
    this.time = checkedTime(offset + (this.word(block, 12) * 2 ** 32 + this.word(block, 16)) / ticks);
    const optionsAt = (end + 3) & ~3;
    const remark = optionsAt < block.length - 4 ? this.remark(this.options(block, optionsAt)) : undefined;
    return { time: this.time, linkType, data: block.subarray(28, end), run: this.run, remark };
  }

  private remark(options: Map<number, Buffer>): Remark | undefined {
    const drops = options.get(OptionCode.dropCount);
    const lost =
      drops?.length === 8 ? Number(this.isLittle ? drops.readBigUInt64LE() : drops.readBigUInt64BE()) : 0;
    if (lost > 0)
      this.report.count(
        'packets that were not recorded',
        `before ${new Date(this.time).toISOString()}`,
        lost,
      );
    if (this.run === undefined) return undefined;

    const [written, comment] = [options.get(OptionCode.note), options.get(OptionCode.comment)];
    if (!written) return comment && readComment(comment.toString());
    const note = readNote(written);
    if (!note) this.report.count('notes that are damaged');
    return note && { ...note, move: undefined, otherForm: options.get(OptionCode.otherForm) };
  }
}
