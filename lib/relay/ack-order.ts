import type { AckType } from '../wire/codec.js';

interface Turn {
  readonly turn: number;
  readonly type: AckType;
}

interface Local extends Turn {
  readonly bytes: Buffer;
}

const NONE = -1;

/**
 * Keeps the acknowledgements that the proxy makes in order with those that it relays (MQTT-4.6.0-2 and -3):
 * a local one waits until the receiver has acknowledged all that was forwarded before it.
 */
export class AckOrder {
  /** A packet that was forwarded when none was awaited. Most devices never have a second, and so need no map. */
  private oldestId = NONE;
  /** The others, by packet id, oldest first. */
  private later: Map<number, Turn> | undefined;
  private waiting: Local[] | undefined;
  private turns = 0;

  constructor(private readonly sender: { generate(bytes: Buffer): void }) {}

  get backlog(): number {
    return this.waiting?.length ?? 0;
  }

  private get isIdle(): boolean {
    return this.oldestId === NONE && !this.later?.size;
  }

  isAwaited(packetId: number): boolean {
    return packetId === this.oldestId || (this.later?.has(packetId) ?? false);
  }

  /** A packet was forwarded, and the receiver owes an acknowledgement of this type. */
  expect(packetId: number, type: AckType): void {
    if (this.isIdle) this.oldestId = packetId;
    else if (!this.isAwaited(packetId))
      (this.later ??= new Map()).set(packetId, { turn: this.turns++, type });
  }

  addLocal(type: AckType, bytes: Buffer): void {
    if (this.isIdle) this.sender.generate(bytes);
    else (this.waiting ??= []).push({ turn: this.turns++, type, bytes });
  }

  /** Call before relaying an acknowledgement: it must not overtake earlier local ones of its type. */
  beforeRelaying(packetId: number): void {
    if (packetId === this.oldestId) this.oldestId = NONE;
    const relayed = this.later?.get(packetId);
    if (!relayed) return;
    this.later?.delete(packetId);
    const { waiting = [] } = this;
    if ((waiting[0]?.turn ?? Infinity) > relayed.turn) return;
    const isDue = ({ turn, type }: Local): boolean => turn < relayed.turn && type === relayed.type;
    this.waiting = waiting.filter((local) => !isDue(local));
    for (const { bytes } of waiting.filter(isDue)) this.sender.generate(bytes);
  }

  afterRelaying(): void {
    const { waiting } = this;
    if (!waiting?.length || this.oldestId !== NONE) return;
    const oldest = this.later?.values().next().value?.turn ?? Infinity;
    const firstKept = waiting.findIndex(({ turn }) => turn > oldest);
    for (const { bytes } of waiting.splice(0, firstKept === -1 ? Infinity : firstKept))
      this.sender.generate(bytes);
  }
}
