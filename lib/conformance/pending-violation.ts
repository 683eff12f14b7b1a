import {
  firstByte,
  type Frame,
  type PacketType,
  qosIn,
  topicEndOf,
  typeOf,
  uint16At,
} from '../wire/frame.js';
import type { Defect } from './defect.js';
import type { Sender } from './sender.js';

/** How soon after a defect, in milliseconds, a close must come to be put down to it. */
const PATIENCE = 3000;

/** Malformed packet, protocol error and the like: the DISCONNECT codes that may be about a packet. */
const COMPLAINTS = [
  0x80, 0x81, 0x82, 0x83, 0x8c, 0x8f, 0x90, 0x93, 0x94, 0x95, 0x99, 0x9a, 0x9b, 0x9e, 0xa1, 0xa2,
];

const ANSWERS: Partial<Record<PacketType, PacketType>> = {
  connect: 'connack',
  pubrel: 'pubcomp',
  subscribe: 'suback',
  unsubscribe: 'unsuback',
  pingreq: 'pingresp',
};

/** A defect that may yet make its receiver hang up. It lapses once the receiver shows that it has read on. */
export class Suspicion {
  /** The answer to the first request since, which may be the defective packet itself. */
  private answer: { readonly type: PacketType; readonly packetId: number | undefined } | undefined;

  constructor(
    readonly defect: Defect,
    readonly sender: Sender,
    private readonly time: number,
  ) {}

  isFresh(now: number): boolean {
    return now - this.time <= PATIENCE;
  }

  survives(sender: Sender, frame: Frame): boolean {
    const { buffer, body, end } = frame;
    const type = typeOf(frame);
    if (sender === this.sender) {
      const qos = type === 'publish' ? qosIn(firstByte(frame)) : 0;
      const answer = qos === 0 ? ANSWERS[type] : qos === 1 ? 'puback' : 'pubrec';
      const idAt = qos === 0 ? body : topicEndOf(frame);
      const packetId = type === 'connect' || type === 'pingreq' ? undefined : uint16At(buffer, idAt);
      this.answer ??= answer && { type: answer, packetId };
      return true;
    }
    if (type === 'disconnect') return body < end && COMPLAINTS.includes(buffer[body] ?? 0);
    if (type !== this.answer?.type) return true;
    // Wrong credentials and a busy broker are refused whatever the packet is like.
    if (type === 'connack') return [1, 2, 0x84, 0x85, ...COMPLAINTS].includes(buffer[body + 1] ?? 0);
    return this.answer.packetId !== undefined && this.answer.packetId !== uint16At(buffer, body);
  }
}
