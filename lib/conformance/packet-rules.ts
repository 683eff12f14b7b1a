// The rules for the fixed header, and which others hold for each type.

import { DUP, MAX_HEADER_SIZE, type PacketType, QOS_1, qosIn } from '../wire/frame.js';
import { hexOf } from '../wire/quote.js';
import { varintSize } from '../wire/writer.js';
import { type Rule, versionName } from './clauses.js';
import { checkAuth, checkConnack, checkConnect, checkDisconnect } from './connection-rules.js';
import { checkAck, checkAnswer, checkPublish, checkRequest } from './message-rules.js';
import type { Walk } from './field-reader.js';

interface Kind {
  readonly body: (walk: Walk) => void;
  /** The only side that may send it. */
  readonly from?: 'client' | 'broker';
  readonly flags?: number;
  readonly flagsRule?: Rule;
}

function checkEmpty(walk: Walk): void {
  walk.finish();
}

function ack(codeRule: Rule): Kind['body'] {
  return (walk) => {
    checkAck(walk, codeRule);
  };
}

const KINDS: Record<PacketType, Kind> = {
  reserved: { body: checkEmpty },
  connect: { body: checkConnect, from: 'client' },
  connack: { body: checkConnack, from: 'broker' },
  publish: { body: checkPublish },
  puback: { body: ack('pubackCode') },
  pubrec: { body: ack('pubrecCode') },
  pubrel: { body: ack('pubrelCode'), flags: QOS_1, flagsRule: 'pubrelFlags' },
  pubcomp: { body: ack('pubcompCode') },
  subscribe: { body: checkRequest, from: 'client', flags: QOS_1, flagsRule: 'subscribeFlags' },
  suback: { body: checkAnswer, from: 'broker' },
  unsubscribe: { body: checkRequest, from: 'client', flags: QOS_1, flagsRule: 'unsubscribeFlags' },
  unsuback: { body: checkAnswer, from: 'broker' },
  pingreq: { body: checkEmpty, from: 'client' },
  pingresp: { body: checkEmpty, from: 'broker' },
  disconnect: { body: checkDisconnect, flagsRule: 'disconnectFlags' },
  auth: { body: checkAuth, flagsRule: 'authFlags' },
};

function checkFirstByte(walk: Walk): void {
  const { type, version, sender, flags } = walk;
  if (type === 'reserved') walk.breaksFirstByte('packetType', "'s type is 0, which is reserved");
  if (type === 'auth' && version !== 5)
    walk.breaksFirstByte('packetType', `has the type 15, which ${versionName(version)} reserves`);
  const { from, flags: needed = 0, flagsRule = 'headerFlags' } = KINDS[type];
  if (from === sender.peer.name || (type === 'disconnect' && version !== 5 && !sender.isClient))
    walk.breaksFirstByte(
      'packetType',
      `comes from the ${sender.name}, and only a ${sender.peer.name} may send one`,
    );
  // MQTT 3.1 marks the retries of all that it sends at QoS 1.
  if (flags === needed || (version === 3 && needed === QOS_1 && flags === (QOS_1 | DUP))) return;
  const first = walk.buffer[walk.frame.start] ?? 0;
  walk.breaksFirstByte(
    flagsRule,
    `'s first byte is ${hexOf(first)}, and its reserved flags must make it ${hexOf(first - flags + needed)}`,
  );
}

export function checkHeader(walk: Walk): void {
  const { frame } = walk;
  if (walk.type !== 'publish') checkFirstByte(walk);
  else if (qosIn(walk.flags) === 3) walk.breaksFirstByte('qos', 'has QoS 3, and there are only 0, 1 and 2');
  const size = frame.body - frame.start;
  if (size > MAX_HEADER_SIZE)
    walk.breaksLength('remainingLength', "'s Remaining Length takes more than four bytes");
  if (size > 2 && size - 1 > varintSize(walk.end - frame.body))
    walk.breaksLength('shortestInteger', "'s Remaining Length takes more bytes than it needs");
}

export function checkBody(walk: Walk): void {
  if (walk.type === 'publish') checkPublish(walk);
  else KINDS[walk.type].body(walk);
}

function checkTurn(walk: Walk): void {
  const { type, sender } = walk;
  const isOpening = type === 'connect' || type === 'connack';
  if (isOpening && sender.hasOpened)
    walk.breaksFirstByte(
      sender.isClient ? 'secondConnect' : 'secondConnack',
      'is the second on its connection, which may have only one',
    );
  if (isOpening) sender.hasOpened = true;
  else if (!sender.isClient && sender.peer.hasOpened && sender.isFollowed && type !== 'auth')
    walk.breaksFirstByte('connackFirst', 'comes before the CONNACK');
}

export function checkPacket(walk: Walk): void {
  const { sender, frame, type } = walk;
  checkHeader(walk);
  if (!sender.hasOpened || type === 'connect' || type === 'connack') checkTurn(walk);
  const size = walk.end - frame.start;
  const { maximumPacketSize } = sender.terms;
  if (size > maximumPacketSize && size !== Infinity) {
    const words = `has ${size} bytes, and the ${sender.peer.name}'s Maximum Packet Size is ${maximumPacketSize}`;
    walk.breaksLength(sender.isClient ? 'clientPacketSize' : 'brokerPacketSize', words);
  }
  checkBody(walk);
}
