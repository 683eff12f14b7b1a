import type { PacketReason } from '../../hooks/packet-event.js';
import { type AckType, encodeAck } from '../../wire/codec.js';

interface OrderedAck {
  /** The position of the packet that this acknowledges, in the order in which the sender's packets arrived. */
  readonly sequence: number;
  readonly type: AckType;
}

/**
 * An acknowledgement that the proxy generates. It is encoded only when it is sent, because a small Buffer keeps a whole
 * slab of Node's pool alive.
 */
interface LocalAck extends OrderedAck {
  readonly packetId: number;
  readonly code: number;
}

const BYTES_PER_ENTRY = 96;
const DENIED_ACK_REASON: PacketReason = { reason: 'it acknowledges a denied message' };

/**
 * MQTT requires acknowledgements in the order of their messages (MQTT-4.6.0-2 and -3). So a local acknowledgement,
 * which the proxy generates for a denied message, waits until the receiver has acknowledged every message that was
 * forwarded before it.
 */
export class AckOrder {
  /** The forwarded packets that await their acknowledgement, by packet id, oldest first. */
  private readonly awaited = new Map<number, OrderedAck>();
  private waiting: LocalAck[] | undefined;
  private nextSequence = 0;

  constructor(private readonly sender: { generate(bytes: Buffer, why: PacketReason): void }) {}

  get backlog(): number {
    return this.waiting?.length ?? 0;
  }

  get retainedBytes(): number {
    return (this.awaited.size + this.backlog) * BYTES_PER_ENTRY;
  }

  isAwaited(packetId: number): boolean {
    return this.awaited.has(packetId);
  }

  /** Records that a packet was forwarded, and that the receiver will answer it with this type of acknowledgement. */
  expect(packetId: number, type: AckType): void {
    if (!this.awaited.has(packetId)) this.awaited.set(packetId, { sequence: this.nextSequence++, type });
  }

  addLocal(type: AckType, packetId: number, code: number): void {
    const local = { sequence: this.nextSequence++, type, packetId, code };
    if (this.awaited.size === 0) this.send(local);
    else (this.waiting ??= []).push(local);
  }

  /** Call before relaying an acknowledgement. Sends any earlier local ones of the same type, which must go first. */
  beforeRelaying(packetId: number): void {
    const relayed = this.awaited.get(packetId);
    if (!relayed) return;
    this.awaited.delete(packetId);
    const { waiting = [] } = this;
    if ((waiting[0]?.sequence ?? Infinity) > relayed.sequence) return;
    const isDue = ({ sequence, type }: LocalAck): boolean =>
      sequence < relayed.sequence && type === relayed.type;
    this.waiting = waiting.filter((local) => !isDue(local));
    for (const local of waiting.filter(isDue)) this.send(local);
  }

  /** Call after relaying an acknowledgement. Sends the local ones that no longer wait for an earlier message. */
  afterRelaying(): void {
    const { waiting } = this;
    if (!waiting?.length) return;
    const oldest = this.awaited.values().next().value?.sequence ?? Infinity;
    const firstKept = waiting.findIndex(({ sequence }) => sequence > oldest);
    for (const local of waiting.splice(0, firstKept === -1 ? Infinity : firstKept)) this.send(local);
  }

  private send({ type, packetId, code }: LocalAck): void {
    this.sender.generate(encodeAck(type, packetId, code), DENIED_ACK_REASON);
  }
}
