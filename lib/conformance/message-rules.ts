// The rules for messages, subscriptions and their answers.

import { DUP, type Frame, PacketCode, type ProtocolVersion, QOS_1, qosIn, uint16At } from '../wire/frame.js';
import { FIRST_REFUSAL_CODE } from '../wire/numbers.js';
import { RETAIN } from '../wire/publish.js';
import { hexOf } from '../wire/quote.js';
import type { Rule } from './clauses.js';
import { checkPayloadFormat, checkProperties, forbid, type FoundProperties } from './property-rules.js';
import type { Awaited, Sender } from './sender.js';
import { checkCode, checkFilter, checkNotEmpty, checkTopic, isPlainTopic } from './field-rules.js';
import type { Walk } from './field-reader.js';

const Option = { qos: 0x03, noLocal: 0x04, retainHandling: 0x30, reserved: 0xc0 };

const PUBACK: Awaited = { type: 'puback' };
const PUBREC: Awaited = { type: 'pubrec' };
const PUBCOMP: Awaited = { type: 'pubcomp' };

function checkPacketId(walk: Walk, rule: Rule): number {
  const packetId = walk.uint16('packet id');
  if (packetId === 0) walk.breaks(rule, "'s packet id is 0, and ids run from 1 to 65535");
  return packetId;
}

function checkIdIsFree(walk: Walk, packetId: number, at: number, answer: Awaited): void {
  const { sender, flags } = walk;
  const earlier = sender.awaited(packetId);
  if (!earlier) sender.await(packetId, answer);
  if (!earlier || flags & DUP) return;
  const words = `'s packet id ${packetId} is in use: the ${earlier.type.toUpperCase()} for it has not come`;
  walk.breaks(sender.isClient ? 'clientIdInUse' : 'brokerIdInUse', words, at, at + 2);
}

function checkAlias(walk: Walk, properties: FoundProperties, topicStart: number, topicEnd: number): void {
  const { sender } = walk;
  const alias = properties.get('topicAlias');
  if (!alias) {
    checkNotEmpty(walk, 'topic', topicStart, topicEnd);
    return;
  }
  const { value } = alias;
  const maximum = sender.terms.topicAliasMaximum;
  if (value === 0) forbid(walk, alias, 'aliasZero', "'s Topic Alias may not be 0");
  if (value > maximum) {
    const words = `'s Topic Alias is ${value}, and the ${sender.peer.name} allows ${maximum === 0 ? 'none' : `up to ${maximum}`}`;
    forbid(walk, alias, sender.isClient ? 'clientAliasMaximum' : 'brokerAliasMaximum', words);
  }
  if (topicEnd > topicStart) sender.defineAlias(value);
  else if (sender.lacksAlias(value))
    forbid(
      walk,
      alias,
      'unknownAlias',
      `has no topic, and its Topic Alias ${value} was never given one on this connection`,
    );
}

/**
 * The commonest packets need no walk: a whole PUBLISH at QoS 0 or 1 with no other flag, no properties and a plain topic,
 * and the bare PUBACK for one. Returns whether it was such a one, and has been taken in.
 */
export function takesPlainly(
  { buffer, start, body, end }: Frame,
  version: ProtocolVersion,
  sender: Sender,
): boolean {
  if (buffer[body - 1] === 0 || !sender.hasOpened || end - start > sender.terms.maximumPacketSize)
    return false;
  if (buffer[start] === PacketCode.puback << 4) {
    const isDue = end - body === 2 && sender.peer.awaited(uint16At(buffer, body)) === PUBACK;
    if (isDue) sender.peer.await(uint16At(buffer, body), undefined);
    return isDue;
  }
  const hasId = buffer[start] === ((PacketCode.publish << 4) | QOS_1);
  if (!hasId && buffer[start] !== PacketCode.publish << 4) return false;
  const topicEnd = body + 2 + uint16At(buffer, body);
  const headEnd = hasId ? topicEnd + 2 : topicEnd;
  const fits = version === 5 ? headEnd < end && buffer[headEnd] === 0 : headEnd <= end;
  if (!fits || !isPlainTopic(buffer, body + 2, topicEnd)) return false;
  if (!hasId) return true;
  const packetId = uint16At(buffer, topicEnd);
  if (packetId === 0 || sender.terms.maximumQos === 0 || sender.awaited(packetId)) return false;
  sender.await(packetId, PUBACK);
  return true;
}

export function checkPublish(walk: Walk): void {
  const { flags, sender } = walk;
  const qos = qosIn(flags);
  const topicStart = walk.field('topic');
  const topicEnd = walk.offset;
  checkTopic(walk, 'topic', 'topicWildcard');
  const packetId = qos === 0 ? 0 : checkPacketId(walk, sender.isClient ? 'clientPacketId' : 'brokerPacketId');
  const properties = checkProperties(walk);
  checkAlias(walk, properties, topicStart, topicEnd);

  if (qos === 0 && flags & DUP)
    walk.breaksFirstByte('dupAtQos0', 'has DUP set at QoS 0, where nothing is sent again');
  if (qos > sender.terms.maximumQos)
    walk.breaksFirstByte(
      'maximumQos',
      `has QoS ${qos}, and the CONNACK allowed at most ${sender.terms.maximumQos}`,
    );
  if (flags & RETAIN && !sender.terms.hasRetain)
    walk.breaksFirstByte(
      'retainAvailable',
      'has RETAIN set, and the CONNACK said that the broker retains nothing',
    );
  if (qos > 0) checkIdIsFree(walk, packetId, topicEnd, qos === 1 ? PUBACK : PUBREC);
  if (properties.size === 0) return;
  if (sender.isClient)
    forbid(
      walk,
      properties.get('subscriptionIdentifier'),
      'clientSubscriptionId',
      'has a Subscription Identifier, which only a broker may send',
    );
  walk.skip(walk.end - walk.offset, 'payload');
  checkPayloadFormat(walk, properties, 'payloadFormat', 'payload');
}

/** PUBACK, PUBREC, PUBREL and PUBCOMP. An answer to an unknown id may be to a message of an earlier connection. */
export function checkAck(walk: Walk, codeRule: Rule): void {
  const { type, sender } = walk;
  const packetId = checkPacketId(walk, 'ackPacketId');
  const awaited = type === 'pubrel' ? undefined : sender.peer.awaited(packetId);
  const isDue = awaited?.type === type;
  if (isDue) sender.peer.await(packetId, undefined);
  const code = walk.version === 5 && !walk.done ? checkCode(walk, codeRule) : 0;
  if (isDue && type === 'pubrec' && code < FIRST_REFUSAL_CODE) sender.peer.await(packetId, PUBCOMP);
  if (!walk.done) checkProperties(walk);
  walk.finish();
  const isRepeat = type === 'pubrec' && awaited === PUBCOMP;
  if (!awaited || isDue || isRepeat || awaited.codes !== undefined) return;
  const words = `answers the QoS ${awaited === PUBACK ? 1 : 2} message ${packetId}, which waits for a ${awaited.type.toUpperCase()}`;
  walk.breaksFirstByte('ackType', words);
}

function checkOptions(walk: Walk, isShared: boolean): void {
  const options = walk.uint8('requested QoS');
  if (options & (walk.version === 5 ? Option.reserved : ~Option.qos))
    walk.breaks('reservedOptions', `'s options ${hexOf(options)} have reserved bits set`);
  if ((options & Option.qos) === Option.qos)
    walk.breaks('requestedQos', 'asks for QoS 3, and there are only 0, 1 and 2');
  if ((options & Option.retainHandling) === Option.retainHandling)
    walk.breaks('retainHandling', "'s Retain Handling is 3, and there are only 0, 1 and 2");
  if (isShared && options & Option.noLocal)
    walk.breaks('sharedNoLocal', 'sets No Local, which a shared subscription may not have');
}

/** SUBSCRIBE and UNSUBSCRIBE. */
export function checkRequest(walk: Walk): void {
  const { sender } = walk;
  const isSubscribe = walk.type === 'subscribe';
  const packetId = checkPacketId(walk, 'clientPacketId');
  const id = checkProperties(walk).get('subscriptionIdentifier');
  if (!sender.terms.hasSubscriptionIds)
    forbid(
      walk,
      id,
      'subscriptionIdsAvailable',
      'has a Subscription Identifier, and the CONNACK said that the broker takes none',
    );
  if (walk.done)
    walk.breaksLength(
      isSubscribe ? 'emptySubscribe' : 'emptyUnsubscribe',
      'has no filter, and must have one at least',
    );
  let codes = 0;
  for (; !walk.done; codes++) {
    walk.limitList(codes);
    walk.field('filter');
    const isShared = checkFilter(walk);
    if (isSubscribe) checkOptions(walk, isShared);
  }
  checkIdIsFree(walk, packetId, walk.frame.body, { type: isSubscribe ? 'suback' : 'unsuback', codes });
}

/** SUBACK and UNSUBACK. */
export function checkAnswer(walk: Walk): void {
  const { type, sender } = walk;
  const isSuback = type === 'suback';
  const packetId = checkPacketId(walk, 'subackPacketId');
  const awaited = sender.peer.awaited(packetId);
  if (awaited?.type === type) sender.peer.await(packetId, undefined);
  checkProperties(walk);
  const start = walk.offset;
  while (!walk.done && (isSuback || walk.version === 5)) {
    walk.limitList(walk.offset - start);
    checkCode(walk, isSuback ? 'subackCode' : 'unsubackCode');
  }
  walk.finish();
  const codes = walk.offset - start;
  if (awaited?.type === type && awaited.codes !== codes)
    walk.breaks(
      isSuback ? 'subackCount' : 'unsubackCount',
      `needs a code for each filter, and has ${codes} for ${awaited.codes ?? 0}`,
      start,
    );
}
