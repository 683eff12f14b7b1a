import type { AckType } from '../wire/codec.js';

interface Relayed {
  readonly turn: number;
  readonly type: AckType;
}

interface Local extends Relayed {
  readonly bytes: Buffer;
}

/**
 * Keeps the acknowledgements that the proxy makes in order with those that it relays (MQTT-4.6.0-2 and -3):
 * a local one waits until the receiver has acknowledged all that was forwarded before it.
 */
export class AckOrder {
  /** By packet id, oldest first. */
  private readonly awaited = new Map<number, Relayed>();
  private waiting: Local[] = [];
  private turns = 0;

  constructor(private readonly send: (bytes: Buffer) => void) {}

  get backlog(): number {
    return this.waiting.length;
  }

  isAwaited(packetId: number): boolean {
    return this.awaited.has(packetId);
  }

  /** A packet was forwarded, and the receiver owes an acknowledgement of this type. */
  expect(packetId: number, type: AckType): void {
    if (!this.awaited.has(packetId)) this.awaited.set(packetId, { turn: this.turns++, type });
  }

  addLocal(type: AckType, bytes: Buffer): void {
    if (this.awaited.size === 0) this.send(bytes);
    else this.waiting.push({ turn: this.turns++, type, bytes });
  }

  /** Call before relaying an acknowledgement: it must not overtake earlier local ones of its type. */
  beforeRelaying(packetId: number): void {
    const relayed = this.awaited.get(packetId);
    if (!relayed) return;
    this.awaited.delete(packetId);
    if ((this.waiting[0]?.turn ?? Infinity) > relayed.turn) return;
    const isDue = ({ turn, type }: Local): boolean => turn < relayed.turn && type === relayed.type;
    const due = this.waiting.filter(isDue);
    this.waiting = this.waiting.filter((local) => !isDue(local));
    for (const { bytes } of due) this.send(bytes);
  }

  afterRelaying(): void {
    if (this.waiting.length === 0) return;
    const oldest = this.awaited.values().next().value?.turn ?? Infinity;
    const firstKept = this.waiting.findIndex(({ turn }) => turn > oldest);
    for (const { bytes } of this.waiting.splice(0, firstKept === -1 ? Infinity : firstKept)) this.send(bytes);
  }
}
