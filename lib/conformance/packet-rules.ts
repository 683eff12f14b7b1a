// The rules for the fixed header and the order of packets, and the table that selects each packet type's other
// checks.

import { DUP, MAX_HEADER_SIZE, type PacketType, QOS_1, qosIn } from '../wire/frame.js';
import { hexOf } from '../wire/quote.js';
import { varintSize } from '../wire/writer.js';
import { type Rule, versionName } from './clauses.js';
import { checkAuth, checkConnack, checkConnect, checkDisconnect } from './connection-rules.js';
import { checkAck, checkSubscriptionAck, checkPublish, checkSubscriptionRequest } from './message-rules.js';
import type { FieldReader } from './field-reader.js';

interface PacketRules {
  readonly body: (reader: FieldReader) => void;
  /** The only side that may send it. */
  readonly from?: 'client' | 'broker';
  /** The required low four bits of the first byte. The default is 0. */
  readonly flags?: number;
  readonly flagsRule?: Rule;
}

function checkEmpty(reader: FieldReader): void {
  reader.expectEnd();
}

function ack(codeRule: Rule): PacketRules['body'] {
  return (reader) => {
    checkAck(reader, codeRule);
  };
}

const RULES_BY_TYPE: Record<PacketType, PacketRules> = {
  reserved: { body: checkEmpty },
  connect: { body: checkConnect, from: 'client' },
  connack: { body: checkConnack, from: 'broker' },
  publish: { body: checkPublish },
  puback: { body: ack('pubackCode') },
  pubrec: { body: ack('pubrecCode') },
  pubrel: { body: ack('pubrelCode'), flags: QOS_1, flagsRule: 'pubrelFlags' },
  pubcomp: { body: ack('pubcompCode') },
  subscribe: { body: checkSubscriptionRequest, from: 'client', flags: QOS_1, flagsRule: 'subscribeFlags' },
  suback: { body: checkSubscriptionAck, from: 'broker' },
  unsubscribe: {
    body: checkSubscriptionRequest,
    from: 'client',
    flags: QOS_1,
    flagsRule: 'unsubscribeFlags',
  },
  unsuback: { body: checkSubscriptionAck, from: 'broker' },
  pingreq: { body: checkEmpty, from: 'client' },
  pingresp: { body: checkEmpty, from: 'broker' },
  disconnect: { body: checkDisconnect, flagsRule: 'disconnectFlags' },
  auth: { body: checkAuth, flagsRule: 'authFlags' },
};

function checkFirstByte(reader: FieldReader): void {
  const { type, version, sender, flags } = reader;
  if (type === 'reserved') reader.violationInFirstByte('packetType', "'s type is 0, which is reserved");
  if (type === 'auth' && version !== 5)
    reader.violationInFirstByte('packetType', `has the type 15, which ${versionName(version)} reserves`);
  const { from, flags: needed = 0, flagsRule = 'headerFlags' } = RULES_BY_TYPE[type];
  if (from === sender.peer.name || (type === 'disconnect' && version !== 5 && !sender.isClient))
    reader.violationInFirstByte(
      'packetType',
      `comes from the ${sender.name}, and only a ${sender.peer.name} may send one`,
    );
  // MQTT 3.1 sets DUP when it resends a PUBREL, SUBSCRIBE or UNSUBSCRIBE.
  if (flags === needed || (version === 3 && needed === QOS_1 && flags === (QOS_1 | DUP))) return;
  const first = reader.buffer[reader.frame.start] ?? 0;
  reader.violationInFirstByte(
    flagsRule,
    `'s first byte is ${hexOf(first)}, and its reserved flags must make it ${hexOf(first - flags + needed)}`,
  );
}

export function checkHeader(reader: FieldReader): void {
  const { frame } = reader;
  if (reader.type !== 'publish') checkFirstByte(reader);
  else if (qosIn(reader.flags) === 3)
    reader.violationInFirstByte('qos', 'has QoS 3, and there are only 0, 1 and 2');
  const size = frame.body - frame.start;
  if (size > MAX_HEADER_SIZE)
    reader.violationInLength('remainingLength', "'s Remaining Length takes more than four bytes");
  if (size > 2 && size - 1 > varintSize(reader.end - frame.body))
    reader.violationInLength('shortestInteger', "'s Remaining Length takes more bytes than it needs");
}

export function checkBody(reader: FieldReader): void {
  if (reader.type === 'publish') checkPublish(reader);
  else RULES_BY_TYPE[reader.type].body(reader);
}

function checkOrder(reader: FieldReader): void {
  const { type, sender } = reader;
  const isOpening = type === 'connect' || type === 'connack';
  if (isOpening && sender.hasOpened)
    reader.violationInFirstByte(
      sender.isClient ? 'secondConnect' : 'secondConnack',
      'is the second on its connection, which may have only one',
    );
  if (isOpening) sender.hasOpened = true;
  else if (!sender.isClient && sender.peer.hasOpened && sender.isTracked && type !== 'auth')
    reader.violationInFirstByte('connackFirst', 'comes before the CONNACK');
}

export function checkPacket(reader: FieldReader): void {
  const { sender, frame, type } = reader;
  checkHeader(reader);
  if (!sender.hasOpened || type === 'connect' || type === 'connack') checkOrder(reader);
  const size = reader.end - frame.start;
  const { maximumPacketSize } = sender.limits;
  if (size > maximumPacketSize && size !== Infinity) {
    const message = `has ${size} bytes, and the ${sender.peer.name}'s Maximum Packet Size is ${maximumPacketSize}`;
    reader.violationInLength(sender.isClient ? 'clientPacketSize' : 'brokerPacketSize', message);
  }
  checkBody(reader);
}
