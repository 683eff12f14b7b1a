import type { PacketReason } from '../../hooks/packet-event.js';
import { type AckType, encodeAck } from '../../wire/codec.js';

interface Turn {
  readonly turn: number;
  readonly type: AckType;
}

/** It is encoded only when it is sent, because a small Buffer keeps a whole slab of Node's pool alive. */
interface Local extends Turn {
  readonly packetId: number;
  readonly code: number;
}

const BYTES_PER_ENTRY = 96;
const FOR_DENIED: PacketReason = { reason: 'it acknowledges a denied message' };

/**
 * Keeps the acknowledgements that the proxy makes in order with those that it relays (MQTT-4.6.0-2 and -3):
 * a local one waits until the receiver has acknowledged all that was forwarded before it.
 */
export class AckOrder {
  /** The forwarded packets that await their acknowledgement, by packet id, oldest first. */
  private readonly awaited = new Map<number, Turn>();
  private waiting: Local[] | undefined;
  private turns = 0;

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

  /** A packet was forwarded, and the receiver owes an acknowledgement of this type. */
  expect(packetId: number, type: AckType): void {
    if (!this.awaited.has(packetId)) this.awaited.set(packetId, { turn: this.turns++, type });
  }

  addLocal(type: AckType, packetId: number, code: number): void {
    const local = { turn: this.turns++, type, packetId, code };
    if (this.awaited.size === 0) this.send(local);
    else (this.waiting ??= []).push(local);
  }

  /** Call before relaying an acknowledgement: it must not overtake earlier local ones of its type. */
  beforeRelaying(packetId: number): void {
    const relayed = this.awaited.get(packetId);
    if (!relayed) return;
    this.awaited.delete(packetId);
    const { waiting = [] } = this;
    if ((waiting[0]?.turn ?? Infinity) > relayed.turn) return;
    const isDue = ({ turn, type }: Local): boolean => turn < relayed.turn && type === relayed.type;
    this.waiting = waiting.filter((local) => !isDue(local));
    for (const local of waiting.filter(isDue)) this.send(local);
  }

  afterRelaying(): void {
    const { waiting } = this;
    if (!waiting?.length) return;
    const oldest = this.awaited.values().next().value?.turn ?? Infinity;
    const firstKept = waiting.findIndex(({ turn }) => turn > oldest);
    for (const local of waiting.splice(0, firstKept === -1 ? Infinity : firstKept)) this.send(local);
  }

  private send({ type, packetId, code }: Local): void {
    this.sender.generate(encodeAck(type, packetId, code), FOR_DENIED);
  }
}
