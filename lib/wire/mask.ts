// Makes copies of packets with their secrets masked, for logs, captures and the inspector. In a malformed packet a
// secret can end up in any field, so everything that might be one is masked too.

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
import { type ConnectProperties, PROPERTY_BY_ID, PROPERTY_SIZES } from './property-table.js';
import { Reader } from './reader.js';
import { isSecretName, MASK, maskTokens } from './tokens.js';
import { assemble, binary, propertyBlock } from './writer.js';

const MASK_BYTES = Buffer.from(MASK);
const MAX_FIELD_SIZE = 0xffff;
const FIELDS_BEFORE_CREDENTIALS: readonly ConnectField[] = ['client id', 'will topic', 'will payload'];

/**
 * Detects a length prefix that is too large: the text then includes the next field's length prefix, whose first
 * byte is a control character.
 */
function staysInItsField(text: Buffer): boolean {
  return text.every((byte) => byte >= 0x20);
}

function withoutAuthenticationData(block: Buffer): Buffer {
  const properties = readProperties(block);
  if (properties.authenticationData === undefined) return block;
  // Remove the property before adding the mask, so that no copy survives if it is repeated.
  const rest = editProperties(block, { ...properties, authenticationData: undefined }, 'connect');
  return editProperties(rest, { ...properties, authenticationData: MASK_BYTES }, 'connect');
}

/** Some clients log in with a user property. */
function withoutSecretUserProperties(block: Buffer): Buffer {
  const properties: ConnectProperties = readProperties(block);
  if (!properties.userProperties) return block;
  const masked = Object.entries(properties.userProperties).map(([name, values]) => {
    const mask = (value: string): string => (isSecretName(name) ? MASK : maskTokens(value));
    return [name, Array.isArray(values) ? values.map(mask) : mask(values)] as const;
  });
  return editProperties(block, { ...properties, userProperties: Object.fromEntries(masked) }, 'connect');
}

/** For a malformed property block: keeps the leading numeric properties and the next id, and masks the rest. */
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
  const masked = unlessMalformed(() => withoutSecretUserProperties(withoutAuthenticationData(block)));
  return propertyBlock(masked ?? numbersOnly(block));
}

function maskUserName(name: Buffer): Buffer {
  if (!isUtf8(name) || name.includes(0)) return MASK_BYTES;
  // A mask can be longer than the value that it replaces.
  const masked = Buffer.from(maskTokens(name.toString()));
  return masked.length > MAX_FIELD_SIZE ? MASK_BYTES : masked;
}

function maskField(field: ConnectField, value: Buffer): Buffer {
  if (field === 'properties' || field === 'will properties') return maskProperties(value);
  if (field === 'password') return binary(MASK_BYTES, field);
  return binary(field === 'user name' ? maskUserName(value) : value, field);
}

/** The parts of a CONNECT that are safe to show, however malformed the packet is. */
export class ShownConnect extends ConnectLayout {
  private readonly values = new Map<ConnectField, Buffer>();
  /** Whether the field lengths add up, so that each field can be trusted to be what it seems. */
  private readonly isWellFormed: boolean;

  constructor(private readonly frame: Frame) {
    super();
    const reader = Reader.ofBody(frame);
    const lengthsAddUp = (): boolean => {
      this.readProtocol(reader);
      this.readRest(reader);
      return reader.done && this.hasPlausibleProtocolName() && !this.mayMistakePassword();
    };
    this.isWellFormed = unlessMalformed(lengthsAddUp) ?? false;
    for (const [field, { start, end }] of this.fields) {
      const value = frame.buffer.subarray(start, end);
      if (!this.isWellFormed && !this.isSafeToShow(field, value, end)) break;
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
    return assemble(firstByte(this.frame), [head, ...rest, this.isWellFormed ? NO_BYTES : MASK_BYTES]);
  }

  /** Whether the protocol name looks right. If its length is wrong, the other lengths may add up only by chance. */
  private hasPlausibleProtocolName(): boolean {
    const name = this.value(this.frame.buffer, 'protocol name') ?? NO_BYTES;
    if (['MQTT', 'MQIsdp'].includes(name.toString())) return true;
    return this.level === this.version && staysInItsField(name);
  }

  /**
   * Whether the password may have been read as another field. MQTT 3.1 lets a CONNECT end before a password that
   * its flags announce, so the lengths also add up if one field swallowed the next, or if an announced will is
   * missing.
   */
  private mayMistakePassword(): boolean {
    const { flags, fields, frame } = this;
    if (!(flags & Flag.password) || fields.has('password')) return false;
    const hasSwallowed = (field: ConnectField): boolean =>
      this.value(frame.buffer, field)?.includes(0) ?? false;
    return (
      (fields.has('will payload') && !fields.has('user name')) || FIELDS_BEFORE_CREDENTIALS.some(hasSwallowed)
    );
  }

  /**
   * When the lengths do not add up, any field may be the password. A field is shown only if it and all earlier
   * fields look right.
   */
  private isSafeToShow(field: ConnectField, value: Buffer, end: number): boolean {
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
  const isWellFormed = block !== undefined && reader.offset === reader.end;
  return assemble(firstByte(frame), [head, block ?? NO_BYTES, isWellFormed ? NO_BYTES : MASK_BYTES]);
}

export function mayHoldSecrets(frame: Frame, version: ProtocolVersion): boolean {
  const type = typeOf(frame);
  return type === 'connect' || type === 'auth' || (type === 'connack' && version === 5);
}

/**
 * Copies a packet and masks its password, its authentication data and any credential in its user name or in
 * the user properties of a login. In a malformed packet, anything that might be one of those is masked too.
 */
export function maskedCopy(frame: Frame, version: ProtocolVersion): Buffer {
  if (!mayHoldSecrets(frame, version) || frame.body >= frame.end) return Buffer.from(bytesOf(frame));
  const type = typeOf(frame);
  return type === 'connect' ? new ShownConnect(frame).bytes : maskAfterHead(frame, type === 'auth' ? 1 : 2);
}
