import type { Direction, PacketType } from '../../api.js';
import type { HistoryEntry, History } from './history.js';

const MAX_OPEN_EXCHANGES = 65_536;

/** A request that still waits for an answer. It holds no text, so that the count bounds the memory. */
export interface PendingRequest {
  readonly connection: number;
  readonly direction: Direction;
  readonly type: PacketType;
  readonly entryId: number;
  readonly time: number;
  awaits: PacketType;
}

const FIRST_ANSWERS: Partial<Record<PacketType, PacketType>> = {
  connect: 'connack',
  subscribe: 'suback',
  unsubscribe: 'unsuback',
};

function firstAnswerTo({ type, qos }: HistoryEntry): PacketType | undefined {
  if (type !== 'publish') return FIRST_ANSWERS[type];
  return qos === 1 ? 'puback' : qos === 2 ? 'pubrec' : undefined;
}

/** Whether an acknowledgement says that the message was taken, even if nobody listens. */
export function isAccepting({ reasonCodes: [code = 'success'] = [] }: HistoryEntry): boolean {
  return code === 'success' || code === 'no matching subscribers';
}

function answerAfter(answer: HistoryEntry): PacketType | undefined {
  if (answer.type === 'pubrel') return 'pubcomp';
  // A PUBREC that refuses ends the handshake (MQTT-4.3.3-4).
  return answer.type === 'pubrec' && isAccepting(answer) ? 'pubrel' : undefined;
}

/** Each side numbers its own requests. A CONNECT has no packet id, and takes the 0 that no other may use. */
function keyOf({ origin, packetId = 0 }: HistoryEntry, isClientsRequest: boolean): number {
  return (origin.connection * 0x10000 + packetId) * 2 + (isClientsRequest ? 1 : 0);
}

/** Pairs requests with their acknowledgements, and writes the time between them into both entries. */
export class AckTracker {
  /** Oldest first. */
  private readonly open = new Map<number, PendingRequest>();

  constructor(private readonly history: History) {}

  note(entry: HistoryEntry): void {
    const awaits = firstAnswerTo(entry);
    if (awaits) this.begin(entry, awaits);
    else if (entry.packetId !== undefined || entry.type === 'connack') this.answer(entry);
  }

  /** Gives up on those that began before `time`. */
  *takeOlderThan(time: number): Generator<PendingRequest> {
    for (const [key, exchange] of this.open) {
      if (exchange.time > time) return;
      this.open.delete(key);
      yield exchange;
    }
  }

  private begin(entry: HistoryEntry, awaits: PacketType): void {
    const { origin, direction, type, id: entryId, time } = entry;
    const key = keyOf(entry, direction === 'uplink');
    if (this.open.has(key) || this.open.size >= MAX_OPEN_EXCHANGES) return;
    this.open.set(key, {
      connection: origin.connection,
      direction,
      type,
      entryId,
      time,
      awaits,
    });
  }

  private answer(entry: HistoryEntry): void {
    // A PUBREL alone travels the way that its request did.
    const key = keyOf(entry, (entry.direction === 'uplink') === (entry.type === 'pubrel'));
    const exchange = this.open.get(key);
    if (exchange?.awaits !== entry.type) return;

    // A request that the history never kept has no id to point to.
    if (Number.isInteger(exchange.entryId)) {
      entry.acknowledges = exchange.entryId;
      entry.ackMs = Math.max(entry.time - exchange.time, 0);
    }
    const request = this.history.get(exchange.entryId);
    if (request) request.ackMs ??= entry.ackMs;

    const next = answerAfter(entry);
    if (next) exchange.awaits = next;
    else this.open.delete(key);
  }
}
