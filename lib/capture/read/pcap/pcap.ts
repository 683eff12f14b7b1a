import { type CapturedFrame, DamagedFileError, type Format, uint32 } from './frame.js';

const Magic = { microseconds: 0xa1b2c3d4, nanoseconds: 0xa1b23c4d } as const;
const FILE_HEADER_SIZE = 24;
const RECORD_HEADER_SIZE = 16;
const MAX_FRAME_SIZE = 16 * 1024 * 1024;

/** Parses the classic pcap format, which tcpdump writes. */
export class Pcap implements Format {
  readonly headerSize = RECORD_HEADER_SIZE;
  /** Undefined until the file header has been read. */
  private linkType: number | undefined;

  private constructor(
    private readonly isLittleEndian: boolean,
    private readonly ticksInMillisecond: number,
  ) {}

  /** Returns undefined if the first four bytes are not a pcap magic number. */
  static startingWith(bytes: Buffer): Pcap | undefined {
    for (const isLittleEndian of [true, false]) {
      const magic = uint32(bytes, 0, isLittleEndian);
      if (magic === Magic.microseconds) return new Pcap(isLittleEndian, 1e3);
      if (magic === Magic.nanoseconds) return new Pcap(isLittleEndian, 1e6);
    }
    return undefined;
  }

  sizeAt(bytes: Buffer, at: number): number {
    if (this.linkType === undefined) return FILE_HEADER_SIZE;
    const size = uint32(bytes, at + 8, this.isLittleEndian);
    if (size > MAX_FRAME_SIZE) throw new DamagedFileError(`a frame claims ${size} bytes`);
    return RECORD_HEADER_SIZE + size;
  }

  read(bytes: Buffer, at: number, end: number): CapturedFrame | undefined {
    const { isLittleEndian, linkType } = this;
    if (linkType === undefined) {
      this.linkType = uint32(bytes, at + 20, isLittleEndian) & 0xffff;
      return undefined;
    }
    const time =
      uint32(bytes, at, isLittleEndian) * 1000 +
      uint32(bytes, at + 4, isLittleEndian) / this.ticksInMillisecond;
    return { time, linkType, data: bytes.subarray(at + RECORD_HEADER_SIZE, end) };
  }
}
