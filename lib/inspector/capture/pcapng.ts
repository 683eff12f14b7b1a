// The three blocks of the pcapng format that a capture needs, little-endian.

const BlockType = { sectionHeader: 0x0a0d0d0a, interfaceDescription: 1, enhancedPacket: 6 } as const;
const OptionCode = { comment: 1, application: 4 } as const;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const VERSION_1_0 = 1;
const UNKNOWN_LENGTH = [0xffffffff, 0xffffffff];
const LINK_TYPE_RAW_IP = 101;
const NO_SNAP_LENGTH = 0;
/** An option's length has 16 bits, and a character may take three bytes. */
const MAX_OPTION_CHARACTERS = 2000;

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  values.forEach((value, index) => bytes.writeUInt32LE(value, 4 * index));
  return bytes;
}

function padded(bytes: Buffer): Buffer[] {
  return [bytes, Buffer.alloc(-bytes.length & 3)];
}

function onlyOption(code: number, text: string): Buffer[] {
  const value = Buffer.from(text.slice(0, MAX_OPTION_CHARACTERS));
  return text === '' ? [] : [words(code + value.length * 0x10000), ...padded(value), words(0)];
}

function block(type: number, parts: Buffer[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 12);
  return Buffer.concat([words(type, length), ...parts, words(length)]);
}

export function fileHeader(): Buffer {
  const section = words(BYTE_ORDER_MAGIC, VERSION_1_0, ...UNKNOWN_LENGTH);
  return Buffer.concat([
    block(BlockType.sectionHeader, [section, ...onlyOption(OptionCode.application, 'mproxy')]),
    block(BlockType.interfaceDescription, [words(LINK_TYPE_RAW_IP, NO_SNAP_LENGTH)]),
  ]);
}

/** `time` is in milliseconds since 1970. */
export function packetBlock(time: number, datagram: Buffer, comment = ''): Buffer {
  const microseconds = time * 1000;
  const timestamp = [Math.floor(microseconds / 2 ** 32), microseconds % 2 ** 32];
  return block(BlockType.enhancedPacket, [
    words(0, ...timestamp, datagram.length, datagram.length),
    ...padded(datagram),
    ...onlyOption(OptionCode.comment, comment),
  ]);
}
