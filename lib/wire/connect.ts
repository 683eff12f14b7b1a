import { firstByte, type Frame, NO_BYTES, type ProtocolVersion, type QoS, WireError } from './frame.js';
import { scanProperties } from './properties.js';
import { Reader } from './reader.js';
import { readTopicName } from './topic-name.js';
import { assemble, binary, checkedBoolean, propertyBlock, text, unsigned } from './writer.js';

const Flag = { reserved: 0x01, clean: 0x02, will: 0x04, willRetain: 0x20, password: 0x40, username: 0x80 };
const WILL_QOS_SHIFT = 3;
/** Mosquitto's bridges set this bit in the protocol level. */
const BRIDGE = 0x80;

export interface Will {
  readonly topic: string;
  readonly payload: Uint8Array;
  readonly qos: QoS;
  readonly retain: boolean;
  readonly properties: Buffer;
}

/** A CONNECT in full, so that writing it again changes only the fields that were replaced. */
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

function readVersion(reader: Reader): ProtocolVersion | undefined {
  const name = reader.binary('protocol name').toString('latin1');
  if (name !== 'MQTT' && name !== 'MQIsdp') throw new WireError('its protocol name is not MQTT');
  const level = reader.uint8('protocol level') & ~BRIDGE;
  return level === 3 || level === 4 || level === 5 ? level : undefined;
}

/** The version that a CONNECT asks for, or undefined if there is no such version. */
export function connectVersion(frame: Frame): ProtocolVersion | undefined {
  return readVersion(Reader.ofBody(frame));
}

function checkedProperties(reader: Reader, version: ProtocolVersion): Buffer {
  const block = version === 5 ? reader.properties() : NO_BYTES;
  scanProperties(new Reader(block));
  return block;
}

function readWill(reader: Reader, flags: number, version: ProtocolVersion): Will {
  const qos = (flags >> WILL_QOS_SHIFT) & 3;
  if (qos === 3) throw new WireError('its will has QoS 3');
  const properties = checkedProperties(reader, version);
  const topic = reader.binary('will topic');
  return {
    topic: readTopicName(topic, 0, topic.length),
    payload: reader.binary('will payload'),
    qos: qos as QoS,
    retain: (flags & Flag.willRetain) !== 0,
    properties,
  };
}

export function readConnect(frame: Frame): Connect {
  const reader = Reader.ofBody(frame);
  const version = readVersion(reader);
  if (version === undefined) throw new WireError('its protocol level is unknown');
  const protocol = frame.buffer.subarray(frame.body, reader.offset);
  const flags = reader.uint8('flags');
  // MQTT 3.1 lets the packet end before credentials that its flags announce.
  const has = (flag: number): boolean => (flags & flag) !== 0 && !(version === 3 && reader.done);

  const connect: Connect = {
    firstByte: firstByte(frame),
    protocol,
    version,
    reservedFlag: flags & Flag.reserved,
    clean: (flags & Flag.clean) !== 0,
    keepalive: reader.uint16('keep-alive'),
    properties: checkedProperties(reader, version),
    clientId: reader.text('client id'),
    will: flags & Flag.will ? readWill(reader, flags, version) : undefined,
    username: has(Flag.username) ? reader.text('user name') : undefined,
    password: has(Flag.password) ? reader.binary('password') : undefined,
  };
  if (!reader.done) throw new WireError('bytes follow its last field');
  return connect;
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
