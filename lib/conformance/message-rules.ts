// The rules for PUBLISH, SUBSCRIBE, UNSUBSCRIBE and their acknowledgements.

import { DUP, type Frame, PacketCode, type ProtocolVersion, QOS_1, qosIn, uint16At } from '../wire/frame.js';
import { FIRST_REFUSAL_CODE } from '../wire/numbers.js';
import { RETAIN } from '../wire/publish.js';
import { hexOf } from '../wire/quote.js';
import type { Rule } from './clauses.js';
import { checkPayloadFormat, checkProperties, forbid, type FoundProperties } from './property-rules.js';
import type { ExpectedAck, Sender } from './sender.js';
import { checkCode, checkFilter, checkNotEmpty, checkTopic, isPlainTopic } from './field-rules.js';
import type { FieldReader } from './field-reader.js';

const Option = { qos: 0x03, noLocal: 0x04, retainHandling: 0x30, reserved: 0xc0 };

const PUBACK: ExpectedAck = { type: 'puback' };
const PUBREC: ExpectedAck = { type: 'pubrec' };
const PUBCOMP: ExpectedAck = { type: 'pubcomp' };

function checkPacketId(reader: FieldReader, rule: Rule): number {
  const packetId = reader.uint16('packet id');
  if (packetId === 0) reader.violation(rule, "'s packet id is 0, and ids run from 1 to 65535");
  return packetId;
}

/** Records that the packet id awaits `answer`. Reusing an id that is in flight is a defect, unless DUP is set. */
function checkIdIsFree(reader: FieldReader, packetId: number, at: number, answer: ExpectedAck): void {
  const { sender, flags } = reader;
  const earlier = sender.expectedAck(packetId);
  if (!earlier) sender.setExpectedAck(packetId, answer);
  if (!earlier || flags & DUP) return;
  const message = `'s packet id ${packetId} is in use: the ${earlier.type.toUpperCase()} for it has not come`;
  reader.violation(sender.isClient ? 'clientIdInUse' : 'brokerIdInUse', message, at, at + 2);
}

function checkAlias(
  reader: FieldReader,
  properties: FoundProperties,
  topicStart: number,
  topicEnd: number,
): void {
  const { sender } = reader;
  const alias = properties.get('topicAlias');
  if (!alias) {
    checkNotEmpty(reader, 'topic', topicStart, topicEnd);
    return;
  }
  const { value } = alias;
  const maximum = sender.limits.topicAliasMaximum;
  if (value === 0) forbid(reader, alias, 'aliasZero', "'s Topic Alias may not be 0");
  if (value > maximum) {
    const message = `'s Topic Alias is ${value}, and the ${sender.peer.name} allows ${maximum === 0 ? 'none' : `up to ${maximum}`}`;
    forbid(reader, alias, sender.isClient ? 'clientAliasMaximum' : 'brokerAliasMaximum', message);
  }
  if (topicEnd > topicStart) sender.defineAlias(value);
  else if (sender.lacksAlias(value))
    forbid(
      reader,
      alias,
      'unknownAlias',
      `has no topic, and its Topic Alias ${value} was never assigned a topic on this connection`,
    );
}

/**
 * The fast path for the most common packets: a whole PUBLISH at QoS 0 or 1 with no other flags, no properties and a
 * plain topic, and the minimal PUBACK for one. Returns true if the packet is one of these and is valid, and then
 * updates the packet ids in flight. Otherwise it changes nothing, and the full check must run.
 */
export function tryFastPath(
  { buffer, start, body, end }: Frame,
  version: ProtocolVersion,
  sender: Sender,
): boolean {
  if (buffer[body - 1] === 0 || !sender.hasOpened || end - start > sender.limits.maximumPacketSize)
    return false;
  if (buffer[start] === PacketCode.puback << 4) {
    const isExpected = end - body === 2 && sender.peer.expectedAck(uint16At(buffer, body)) === PUBACK;
    if (isExpected) sender.peer.setExpectedAck(uint16At(buffer, body), undefined);
    return isExpected;
  }
  const hasId = buffer[start] === ((PacketCode.publish << 4) | QOS_1);
  if (!hasId && buffer[start] !== PacketCode.publish << 4) return false;
  const topicEnd = body + 2 + uint16At(buffer, body);
  const headEnd = hasId ? topicEnd + 2 : topicEnd;
  const fits = version === 5 ? headEnd < end && buffer[headEnd] === 0 : headEnd <= end;
  if (!fits || !isPlainTopic(buffer, body + 2, topicEnd)) return false;
  if (!hasId) return true;
  const packetId = uint16At(buffer, topicEnd);
  if (packetId === 0 || sender.limits.maximumQos === 0 || sender.expectedAck(packetId)) return false;
  sender.setExpectedAck(packetId, PUBACK);
  return true;
}

export function checkPublish(reader: FieldReader): void {
  const { flags, sender } = reader;
  const qos = qosIn(flags);
  const topicStart = reader.field('topic');
  const topicEnd = reader.offset;
  checkTopic(reader, 'topic', 'topicWildcard');
  const packetId =
    qos === 0 ? 0 : checkPacketId(reader, sender.isClient ? 'clientPacketId' : 'brokerPacketId');
  const properties = checkProperties(reader);
  checkAlias(reader, properties, topicStart, topicEnd);

  if (qos === 0 && flags & DUP)
    reader.violationInFirstByte('dupAtQos0', 'has DUP set at QoS 0, but QoS 0 messages are never resent');
  if (qos > sender.limits.maximumQos)
    reader.violationInFirstByte(
      'maximumQos',
      `has QoS ${qos}, and the CONNACK allowed at most ${sender.limits.maximumQos}`,
    );
  if (flags & RETAIN && !sender.limits.hasRetain)
    reader.violationInFirstByte(
      'retainAvailable',
      'has RETAIN set, but the CONNACK said that retained messages are not available',
    );
  if (qos > 0) checkIdIsFree(reader, packetId, topicEnd, qos === 1 ? PUBACK : PUBREC);
  if (properties.size === 0) return;
  if (sender.isClient)
    forbid(
      reader,
      properties.get('subscriptionIdentifier'),
      'clientSubscriptionId',
      'has a Subscription Identifier, which only a broker may send',
    );
  reader.skip(reader.end - reader.offset, 'payload');
  checkPayloadFormat(reader, properties, 'payloadFormat', 'payload');
}

/**
 * Checks a PUBACK, PUBREC, PUBREL or PUBCOMP. An unknown id is allowed, since it may be from an earlier connection.
 */
export function checkAck(reader: FieldReader, codeRule: Rule): void {
  const { type, sender } = reader;
  const packetId = checkPacketId(reader, 'ackPacketId');
  const awaited = type === 'pubrel' ? undefined : sender.peer.expectedAck(packetId);
  const isExpected = awaited?.type === type;
  if (isExpected) sender.peer.setExpectedAck(packetId, undefined);
  const code = reader.version === 5 && !reader.done ? checkCode(reader, codeRule) : 0;
  if (isExpected && type === 'pubrec' && code < FIRST_REFUSAL_CODE)
    sender.peer.setExpectedAck(packetId, PUBCOMP);
  if (!reader.done) checkProperties(reader);
  reader.expectEnd();
  const isRepeat = type === 'pubrec' && awaited === PUBCOMP;
  if (!awaited || isExpected || isRepeat || awaited.codes !== undefined) return;
  const message = `answers the QoS ${awaited === PUBACK ? 1 : 2} message ${packetId}, which waits for a ${awaited.type.toUpperCase()}`;
  reader.violationInFirstByte('ackType', message);
}

function checkOptions(reader: FieldReader, isShared: boolean): void {
  const options = reader.uint8('requested QoS');
  if (options & (reader.version === 5 ? Option.reserved : ~Option.qos))
    reader.violation('reservedOptions', `'s options ${hexOf(options)} have reserved bits set`);
  if ((options & Option.qos) === Option.qos)
    reader.violation('requestedQos', 'asks for QoS 3, and there are only 0, 1 and 2');
  if ((options & Option.retainHandling) === Option.retainHandling)
    reader.violation('retainHandling', "'s Retain Handling is 3, and there are only 0, 1 and 2");
  if (isShared && options & Option.noLocal)
    reader.violation('sharedNoLocal', 'sets No Local, which a shared subscription may not have');
}

/** SUBSCRIBE and UNSUBSCRIBE. */
export function checkSubscriptionRequest(reader: FieldReader): void {
  const { sender } = reader;
  const isSubscribe = reader.type === 'subscribe';
  const packetId = checkPacketId(reader, 'clientPacketId');
  const id = checkProperties(reader).get('subscriptionIdentifier');
  if (!sender.limits.hasSubscriptionIds)
    forbid(
      reader,
      id,
      'subscriptionIdsAvailable',
      'has a Subscription Identifier, but the CONNACK said that they are not available',
    );
  if (reader.done)
    reader.violationInLength(
      isSubscribe ? 'emptySubscribe' : 'emptyUnsubscribe',
      'has no filter, but must have at least one',
    );
  let codes = 0;
  for (; !reader.done; codes++) {
    reader.limitList(codes);
    reader.field('filter');
    const isShared = checkFilter(reader);
    if (isSubscribe) checkOptions(reader, isShared);
  }
  checkIdIsFree(reader, packetId, reader.frame.body, { type: isSubscribe ? 'suback' : 'unsuback', codes });
}

/** SUBACK and UNSUBACK. */
export function checkSubscriptionAck(reader: FieldReader): void {
  const { type, sender } = reader;
  const isSuback = type === 'suback';
  const packetId = checkPacketId(reader, 'subackPacketId');
  const awaited = sender.peer.expectedAck(packetId);
  if (awaited?.type === type) sender.peer.setExpectedAck(packetId, undefined);
  checkProperties(reader);
  const start = reader.offset;
  while (!reader.done && (isSuback || reader.version === 5)) {
    reader.limitList(reader.offset - start);
    checkCode(reader, isSuback ? 'subackCode' : 'unsubackCode');
  }
  reader.expectEnd();
  const codes = reader.offset - start;
  if (awaited?.type === type && awaited.codes !== codes)
    reader.violation(
      isSuback ? 'subackCount' : 'unsubackCount',
      `needs a code for each filter, and has ${codes} for ${awaited.codes ?? 0}`,
      start,
    );
}
