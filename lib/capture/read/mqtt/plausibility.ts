// Checks whether bytes are plausibly an MQTT packet, when nothing is known about their connection.

import { isUtf8 } from 'node:buffer';
import { typeAt } from '../../../packets/framing.js';
import { FIRST_REFUSAL_CODE } from '../../../packets/names.js';
import {
  DUP,
  frameOf,
  PacketCode,
  type PacketType,
  QOS_1,
  qosIn,
  uint16At,
  unlessMalformed,
} from '../../../wire/frame.js';
import { NO_ALIAS, scanProperties } from '../../../wire/properties.js';
import { PublishHeader } from '../../../wire/publish.js';
import { Reader } from '../../../wire/reader.js';
import { readFilters } from '../../../wire/subscribe.js';
import { isValidFilter } from '../../../wire/topic-filter.js';

const MAX_EXAMINED_SIZE = 1024;
/** The largest plausible SUBSCRIBE, UNSUBSCRIBE or acknowledgement of one. Only a PUBLISH is ever larger. */
const MAX_LIST_SIZE = 64 * 1024;
/** `Reader` wants a field name for its errors, which are discarded here. */
const FIELD = 'field';

export function isLegalFirstByte(byte: number): boolean {
  const code = byte >> 4;
  const flags = byte & 0xf;
  if (code === PacketCode.publish) return qosIn(flags) !== 3;
  const hasQos =
    code === PacketCode.pubrel || code === PacketCode.subscribe || code === PacketCode.unsubscribe;
  // MQTT 3.1 sets DUP when it retransmits these three types.
  return code !== 0 && (hasQos ? (flags & ~DUP) === QOS_1 : flags === 0);
}

function skipProperties(reader: Reader): Reader {
  scanProperties(new Reader(reader.properties()), false);
  return reader;
}

/** Whether the rest is a valid reason code and properties. MQTT 5 may omit the properties, or both. */
function endsWithCode(reader: Reader, successes: readonly number[]): boolean {
  const code = reader.done ? 0 : reader.uint8(FIELD);
  if (!reader.done) skipProperties(reader);
  return reader.done && (code >= FIRST_REFUSAL_CODE || successes.includes(code));
}

function endsWithCodes(reader: Reader, successes: readonly number[], lastFailure: number): boolean {
  const codes = reader.buffer.subarray(reader.offset);
  const isCode = (code: number): boolean =>
    successes.includes(code) || (code >= FIRST_REFUSAL_CODE && code <= lastFailure);
  return codes.length > 0 && codes.every(isCode);
}

function hasValidFilters(packet: Buffer, version: 4 | 5, hasOptions: boolean): boolean {
  const { packetId, items } = readFilters(frameOf(packet), version, hasOptions);
  const isLegal = ({ filter, options = 0 }: (typeof items)[number]): boolean =>
    isValidFilter(filter) && !/\p{Cc}/u.test(filter) && options <= (version === 5 ? 0x2e : 2);
  return packetId !== 0 && items.length > 0 && items.every(isLegal);
}

function hasValidBody(type: PacketType, packet: Buffer, version: 4 | 5): boolean {
  const reader = Reader.ofBody(frameOf(packet));
  const isV5 = version === 5;
  const hasId = (): boolean => reader.uint16(FIELD) !== 0;
  switch (type) {
    case 'publish': {
      const { topicStart, topicEnd, alias } = new PublishHeader(version).read(frameOf(packet));
      return topicEnd > topicStart || (alias !== NO_ALIAS && alias !== 0);
    }
    case 'puback':
    case 'pubrec':
    case 'pubrel':
    case 'pubcomp':
      return hasId() && (isV5 ? endsWithCode(reader, [0, 0x10]) : reader.done);
    case 'subscribe':
    case 'unsubscribe':
      return hasValidFilters(packet, version, type === 'subscribe');
    case 'suback':
      return (
        hasId() &&
        endsWithCodes(isV5 ? skipProperties(reader) : reader, [0, 1, 2], isV5 ? 0xa2 : FIRST_REFUSAL_CODE)
      );
    case 'unsuback':
      return hasId() && (isV5 ? endsWithCodes(skipProperties(reader), [0, 0x11], 0x91) : reader.done);
    case 'connack':
      if (reader.uint8(FIELD) > 1) return false;
      return isV5
        ? reader.end - reader.offset > 1 && endsWithCode(reader, [0])
        : reader.uint8(FIELD) <= 5 && reader.done;
    case 'disconnect':
      return isV5 ? endsWithCode(reader, [0, 4]) : reader.done;
    case 'auth':
      return isV5 && !reader.done && endsWithCode(reader, [0, 0x18, 0x19]);
    default:
      return type.startsWith('ping') && reader.done;
  }
}

/** Whether a packet other than CONNECT is well formed in MQTT 3.1.1, or in MQTT 5. */
export function isWellFormed(packet: Buffer, version: 4 | 5): boolean {
  return unlessMalformed(() => hasValidBody(typeAt(packet), packet, version)) ?? false;
}

function publishEvidence(data: Buffer, at: number, size: number): number | undefined {
  // The topic follows the first byte, the Remaining Length (one byte or more) and its own two length bytes.
  let topicAt = at + 4;
  while ((data[topicAt - 3] ?? 0) >= 0x80) topicAt++;
  const flags = data.readUInt8(at);
  const length = uint16At(data, topicAt - 2);
  const topicEnd = topicAt + length;
  const hasId = qosIn(flags) !== 0;
  const headEnd = topicEnd + (hasId ? 2 : 0);
  if (length > MAX_EXAMINED_SIZE || headEnd > at + size || (!hasId && flags & DUP)) return undefined;
  if (headEnd > data.length) return 0;
  if (hasId && uint16At(data, topicEnd) === 0) return undefined;
  if (length === 0) {
    if (isWellFormed(data.subarray(at, at + Math.min(size, MAX_EXAMINED_SIZE)), 5)) return 3;
    return at + size > data.length ? 0 : undefined;
  }
  const topic = data.subarray(topicAt, topicEnd);
  return isUtf8(topic) && !/[\p{Cc}+#]/u.test(topic.toString()) ? 1 + Math.min(length, 4) : undefined;
}

/**
 * Scores how unlikely it is that other data would look like the packet of `size` bytes at `at`. `data` may hold only
 * the packet's start. Returns 0 for a plausible packet with no topic to check, and undefined if the bytes are not a
 * packet.
 */
export function evidenceOf(data: Buffer, at: number, size: number): number | undefined {
  const type = typeAt(data, at);
  if (type === 'publish') return publishEvidence(data, at, size);
  const isList = type === 'subscribe' || type === 'unsubscribe';
  if (size > (isList || type.endsWith('suback') ? MAX_LIST_SIZE : MAX_EXAMINED_SIZE)) return undefined;
  if (size > MAX_EXAMINED_SIZE || at + size > data.length) return 0;
  const packet = data.subarray(at, at + size);
  if (!isWellFormed(packet, 4) && !isWellFormed(packet, 5)) return undefined;
  return isList ? 2 : 0;
}
