// Finds the offsets of a CONNECT's fields from their length prefixes, without validating their contents. The
// CONNECT parser, the masking of secrets and the conformance checks all build on this.

import type { ProtocolVersion } from './frame.js';
import type { Reader } from './reader.js';

export const Flag = {
  reserved: 0x01,
  clean: 0x02,
  will: 0x04,
  willRetain: 0x20,
  password: 0x40,
  username: 0x80,
};
export const WILL_QOS_SHIFT = 3;
/** Mosquitto's bridges set this bit in the protocol level. */
const BRIDGE = 0x80;

export type ConnectField =
  | 'protocol name'
  | 'properties'
  | 'client id'
  | 'will properties'
  | 'will topic'
  | 'will payload'
  | 'user name'
  | 'password';

/** The offsets of a field. Its length prefix is at `lengthStart`, and its value runs from `start` to `end`. */
interface Span {
  readonly lengthStart: number;
  readonly start: number;
  readonly end: number;
}

export class ConnectLayout {
  level: number | undefined;
  flags = 0;
  keepalive = 0;
  /** The fields read so far, in packet order. */
  readonly fields = new Map<ConnectField, Span>();

  /** The supported version that is nearest to the protocol level. */
  get version(): ProtocolVersion {
    const { level = 4 } = this;
    return level === 3 ? 3 : level >= 5 ? 5 : 4;
  }

  value(buffer: Buffer, field: ConnectField): Buffer | undefined {
    const span = this.fields.get(field);
    return span && buffer.subarray(span.start, span.end);
  }

  /** Reads the protocol name and level. If the reader throws, the fields read so far remain available. */
  readProtocol(reader: Reader): void {
    this.readField(reader, 'protocol name');
    this.level = reader.uint8('protocol level') & ~BRIDGE;
  }

  /** Reads everything after the protocol level. */
  readRest(reader: Reader): void {
    const { version } = this;
    const flags = (this.flags = reader.uint8('connect flags'));
    this.keepalive = reader.uint16('keep-alive');
    if (version === 5) this.readField(reader, 'properties');
    this.readField(reader, 'client id');
    if (flags & Flag.will) {
      if (version === 5) this.readField(reader, 'will properties');
      this.readField(reader, 'will topic');
      this.readField(reader, 'will payload');
    }
    // MQTT 3.1 lets the packet end before credentials that its flags announce.
    const has = (flag: number): boolean => (flags & flag) !== 0 && !(version === 3 && reader.done);
    if (has(Flag.username)) this.readField(reader, 'user name');
    if (has(Flag.password)) this.readField(reader, 'password');
  }

  private readField(reader: Reader, field: ConnectField): void {
    const lengthStart = reader.offset;
    const size = field.endsWith('properties') ? reader.varint('property length') : reader.uint16(field);
    this.fields.set(field, { lengthStart, start: reader.skip(size, field), end: reader.offset });
  }
}
