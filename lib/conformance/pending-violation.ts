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

/** A close is attributed to a defect only if it comes within this many milliseconds. */
const ATTRIBUTION_WINDOW = 3000;

/** The reason codes that may be a reaction to a defective packet, such as malformed packet and protocol error. */
const PACKET_ERROR_CODES = [
  0x80, 0x81, 0x82, 0x83, 0x8c, 0x8f, 0x90, 0x93, 0x94, 0x95, 0x99, 0x9a, 0x9b, 0x9e, 0xa1, 0xa2,
];

const ANSWERS: Partial<Record<PacketType, PacketType>> = {
  connect: 'connack',
  pubrel: 'pubcomp',
  subscribe: 'suback',
  unsubscribe: 'unsuback',
  pingreq: 'pingresp',
};

/**
 * A defect that may still make its receiver disconnect. It is cleared when the receiver shows that it kept reading.
 */
export class PendingViolation {
  /** The reply that would clear it: the one to the first request from the defective packet onwards. */
  private answer: { readonly type: PacketType; readonly packetId: number | undefined } | undefined;

  constructor(
    readonly defect: Defect,
    readonly sender: Sender,
    private readonly time: number,
  ) {}

  isRecent(now: number): boolean {
    return now - this.time <= ATTRIBUTION_WINDOW;
  }

  /** Call this for each packet from the defective one onwards. Returns false if the packet clears the violation. */
  remainsAfter(sender: Sender, frame: Frame): boolean {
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
    if (type === 'disconnect') return body < end && PACKET_ERROR_CODES.includes(buffer[body] ?? 0);
    if (type !== this.answer?.type) return true;
    // Only a refusal that may be about the packet keeps it pending, unlike one for wrong credentials or a busy
    // broker. 1 and 0x84 refuse the protocol version, and 2 and 0x85 the client id.
    if (type === 'connack') return [1, 2, 0x84, 0x85, ...PACKET_ERROR_CODES].includes(buffer[body + 1] ?? 0);
    return this.answer.packetId !== undefined && this.answer.packetId !== uint16At(buffer, body);
  }
}
