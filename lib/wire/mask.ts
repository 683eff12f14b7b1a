import { isUtf8 } from 'node:buffer';
import { type ConnectField, ConnectLayout, Flag } from './connect-layout.js';
import { MAX_LIST_ITEMS } from './decode-limits.js';
import {
  bytesOf,
  firstByte,
  type Frame,
  NO_BYTES,
  type ProtocolVersion,
  typeOf,
  unlessMalformed,
} from './frame.js';
import { editProperties, readProperties } from './properties.js';
import { PROPERTY_BY_ID, PROPERTY_SIZES } from './property-table.js';
import { Reader } from './reader.js';
import { MASK, maskTokens } from './tokens.js';
import { assemble, binary, propertyBlock } from './writer.js';

const MASK_BYTES = Buffer.from(MASK);
const BEFORE_LOGIN: readonly ConnectField[] = ['client id', 'will topic', 'will payload'];

/** Text whose length is wrong runs on into the next field's length, whose first byte is a control character. */
function staysInItsField(text: Buffer): boolean {
  return text.every((byte) => byte >= 0x20);
}

function withoutAuthenticationData(block: Buffer): Buffer {
  const properties = readProperties(block);
  if (properties.authenticationData === undefined) return block;
  // Removing comes first, so that every copy of a repeated property goes.
  const rest = editProperties(block, { ...properties, authenticationData: undefined }, 'connect');
  return editProperties(rest, { ...properties, authenticationData: MASK_BYTES }, 'connect');
}

/** Of a block that cannot be read, the numbers at its start are no secret, and nor is the id that follows them. */
function numbersOnly(block: Buffer): Buffer {
  let end = 0;
  for (let count = 0; count < MAX_LIST_ITEMS; count++) {
    const size = PROPERTY_SIZES[PROPERTY_BY_ID[block[end] ?? 0]?.kind ?? 'binary'];
    if (!size) break;
    end += 1 + size;
  }
  return end + 1 < block.length ? Buffer.concat([block.subarray(0, end + 1), MASK_BYTES]) : block;
}

function maskProperties(block: Buffer): Buffer {
  return propertyBlock(unlessMalformed(() => withoutAuthenticationData(block)) ?? numbersOnly(block));
}

function maskField(field: ConnectField, value: Buffer): Buffer {
  if (field === 'properties' || field === 'will properties') return maskProperties(value);
  if (field === 'password' || (field === 'user name' && (!isUtf8(value) || value.includes(0))))
    return binary(MASK_BYTES, field);
  return binary(field === 'user name' ? maskTokens(value.toString()) : value, field);
}

/** What can be shown of a CONNECT, however malformed. */
export class ShownConnect extends ConnectLayout {
  private readonly values = new Map<ConnectField, Buffer>();
  private readonly isWhole: boolean;

  constructor(private readonly frame: Frame) {
    super();
    const reader = Reader.ofBody(frame);
    const addsUp = (): boolean => {
      this.readProtocol(reader);
      this.readRest(reader);
      return reader.done && this.isInStep() && !this.mayMistakePassword();
    };
    this.isWhole = unlessMalformed(addsUp) ?? false;
    for (const [field, { start, end }] of this.fields) {
      const value = frame.buffer.subarray(start, end);
      if (!this.isWhole && !this.isCertain(field, value, end)) break;
      this.values.set(field, value);
    }
  }

  get clientId(): string {
    return this.values.get('client id')?.toString() ?? '';
  }

  get username(): string | undefined {
    const sent = this.values.get('user name');
    return sent && maskField('user name', sent).toString('utf8', 2);
  }

  get bytes(): Buffer {
    const { buffer, body, end } = this.frame;
    const name = this.values.get('protocol name');
    // The level, the flags and the keep-alive follow the name.
    const head = name ? buffer.subarray(body, Math.min(body + 2 + name.length + 4, end)) : NO_BYTES;
    const rest = [...this.values].slice(1).map(([field, value]) => maskField(field, value));
    return assemble(firstByte(this.frame), [head, ...rest, this.isWhole ? NO_BYTES : MASK_BYTES]);
  }

  /** After a protocol name whose length is wrong, the other lengths may add up by chance. */
  private isInStep(): boolean {
    const name = this.value(this.frame.buffer, 'protocol name') ?? NO_BYTES;
    if (['MQTT', 'MQIsdp'].includes(name.toString())) return true;
    return this.level === this.version && staysInItsField(name);
  }

  /**
   * MQTT 3.1 may end before a password that it announces, so its lengths also add up if one field has swallowed the
   * next, or if a will is announced and left out.
   */
  private mayMistakePassword(): boolean {
    const { flags, fields, frame } = this;
    if (!(flags & Flag.password) || fields.has('password')) return false;
    const hasSwallowed = (field: ConnectField): boolean =>
      this.value(frame.buffer, field)?.includes(0) ?? false;
    return (fields.has('will payload') && !fields.has('user name')) || BEFORE_LOGIN.some(hasSwallowed);
  }

  /** Where the lengths do not add up, any field may be the password, unless it and all before it look right. */
  private isCertain(field: ConnectField, value: Buffer, end: number): boolean {
    if (field === 'protocol name') return value.length <= 'MQIsdp'.length && staysInItsField(value);
    if (field === 'properties') return unlessMalformed(() => readProperties(value)) !== undefined;
    const mayBePassword = (this.flags & Flag.password) !== 0 && end === this.frame.end;
    return field === 'client id' && staysInItsField(value) && !mayBePassword;
  }
}

/** For CONNACK and AUTH, whose properties follow `headSize` bytes. */
function maskAfterHead(frame: Frame, headSize: number): Buffer {
  const reader = Reader.ofBody(frame);
  const head = reader.bytes(Math.max(Math.min(headSize, frame.end - frame.body), 0), 'reason code');
  if (reader.done) return assemble(firstByte(frame), [head]);
  const block = unlessMalformed(() => maskProperties(reader.properties()));
  const isWhole = block !== undefined && reader.offset === reader.end;
  return assemble(firstByte(frame), [head, block ?? NO_BYTES, isWhole ? NO_BYTES : MASK_BYTES]);
}

export function mayHoldSecrets(frame: Frame, version: ProtocolVersion): boolean {
  const type = typeOf(frame);
  return type === 'connect' || type === 'auth' || (type === 'connack' && version === 5);
}

/**
 * A copy of a packet with its password, authentication data and any token in its user name replaced. If it is malformed,
 * so is all that might be one of those.
 */
export function maskedCopy(frame: Frame, version: ProtocolVersion): Buffer {
  if (!mayHoldSecrets(frame, version) || frame.body >= frame.end) return Buffer.from(bytesOf(frame));
  const type = typeOf(frame);
  return type === 'connect' ? new ShownConnect(frame).bytes : maskAfterHead(frame, type === 'auth' ? 1 : 2);
}
