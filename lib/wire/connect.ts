import { type ConnectField, ConnectLayout, Flag, WILL_QOS_SHIFT } from './connect-layout.js';
import { firstByte, type Frame, NO_BYTES, type ProtocolVersion, type QoS, WireError } from './frame.js';
import { scanProperties } from './properties.js';
import { checkText, Reader } from './reader.js';
import { checkTopicName } from './topic-name.js';
import { assemble, binary, checkedBoolean, propertyBlock, text, unsigned } from './writer.js';

export interface Will {
  readonly topic: string;
  readonly payload: Uint8Array;
  readonly qos: QoS;
  readonly retain: boolean;
  readonly properties: Buffer;
}

/** Every field of a CONNECT, so that encoding it again changes only the fields that were replaced. */
export interface Connect {
  readonly firstByte: number;
  /** The protocol name and level, as sent. */
  readonly protocol: Buffer;
  readonly version: ProtocolVersion;
  readonly reservedFlag: number;
  readonly clean: boolean;
  readonly keepalive: number;
  readonly properties: Buffer;
  readonly clientId: string;
  readonly will: Will | undefined;
  readonly username: string | undefined;
  readonly password: Buffer | undefined;
}

function readVersion(reader: Reader, layout: ConnectLayout): ProtocolVersion | undefined {
  layout.readProtocol(reader);
  const name = layout.value(reader.buffer, 'protocol name')?.toString('latin1');
  if (name !== 'MQTT' && name !== 'MQIsdp') throw new WireError('its protocol name is not MQTT');
  return layout.level === layout.version ? layout.version : undefined;
}

/** The version that a CONNECT asks for, or undefined if its protocol level is unknown. */
export function connectVersion(frame: Frame): ProtocolVersion | undefined {
  return readVersion(Reader.ofBody(frame), new ConnectLayout());
}

type FieldLookup = (field: ConnectField) => Buffer | undefined;

function checkedProperties(block = NO_BYTES): Buffer {
  scanProperties(new Reader(block));
  return block;
}

function readText(value: FieldLookup, field: ConnectField): string | undefined {
  const bytes = value(field);
  if (bytes) checkText(bytes, field);
  return bytes?.toString();
}

function readWill(value: FieldLookup, flags: number): Will {
  const qos = (flags >> WILL_QOS_SHIFT) & 3;
  if (qos === 3) throw new WireError('its will has QoS 3');
  const topic = value('will topic') ?? NO_BYTES;
  checkTopicName(topic, 0, topic.length, true, 'will topic');
  return {
    properties: checkedProperties(value('will properties')),
    topic: topic.toString(),
    payload: value('will payload') ?? NO_BYTES,
    qos: qos as QoS,
    retain: (flags & Flag.willRetain) !== 0,
  };
}

export function readConnect(frame: Frame): Connect {
  const reader = Reader.ofBody(frame);
  const layout = new ConnectLayout();
  const version = readVersion(reader, layout);
  if (version === undefined) throw new WireError('its protocol level is unknown');
  const protocol = frame.buffer.subarray(frame.body, reader.offset);
  layout.readRest(reader);
  if (!reader.done) throw new WireError('bytes follow its last field');

  const { flags, keepalive } = layout;
  const value: FieldLookup = (field) => layout.value(frame.buffer, field);
  return {
    firstByte: firstByte(frame),
    protocol,
    version,
    reservedFlag: flags & Flag.reserved,
    clean: (flags & Flag.clean) !== 0,
    keepalive,
    properties: checkedProperties(value('properties')),
    clientId: readText(value, 'client id') ?? '',
    will: flags & Flag.will ? readWill(value, flags) : undefined,
    username: readText(value, 'user name'),
    password: value('password'),
  };
}

export function writeConnect(connect: Connect): Buffer {
  const { will, username, password } = connect;
  const properties = (block: Buffer): Buffer => (connect.version === 5 ? propertyBlock(block) : NO_BYTES);
  const flags =
    connect.reservedFlag |
    (checkedBoolean(connect.clean, 'clean flag') ? Flag.clean : 0) |
    (will ? Flag.will | (will.qos << WILL_QOS_SHIFT) | (will.retain ? Flag.willRetain : 0) : 0) |
    (username === undefined ? 0 : Flag.username) |
    (password === undefined ? 0 : Flag.password);

  return assemble(connect.firstByte, [
    connect.protocol,
    Buffer.of(flags),
    unsigned(connect.keepalive, 2, 'keep-alive'),
    properties(connect.properties),
    text(connect.clientId, 'client id'),
    ...(will
      ? [properties(will.properties), text(will.topic, 'will topic'), binary(will.payload, 'will payload')]
      : []),
    username === undefined ? NO_BYTES : text(username, 'user name'),
    password === undefined ? NO_BYTES : binary(password, 'password'),
  ]);
}
