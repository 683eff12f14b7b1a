import type { Direction, PacketType } from '../../api.js';
import { type HistoryEntry, type History, wasSent } from './history.js';

const MAX_PENDING = 65_536;

/** A packet that is waiting for its acknowledgement. It holds no strings, so limiting the count limits the memory. */
export interface PendingRequest {
  readonly connection: number;
  readonly direction: Direction;
  readonly type: PacketType;
  readonly entryId: number;
  readonly time: number;
  /** The next packet of the handshake. */
  awaits: PacketType;
  /** Whether that packet came, and the proxy dropped it. */
  wasAckDropped: boolean;
}

const FIRST_ACKS: Partial<Record<PacketType, PacketType>> = {
  connect: 'connack',
  subscribe: 'suback',
  unsubscribe: 'unsuback',
};

function firstAckFor({ type, qos }: HistoryEntry): PacketType | undefined {
  if (type !== 'publish') return FIRST_ACKS[type];
  return qos === 1 ? 'puback' : qos === 2 ? 'pubrec' : undefined;
}

/** Whether an acknowledgement says that the message was accepted, even if it had no subscribers. */
export function isAccepting({ reasonCodes: [code = 'success'] = [] }: HistoryEntry): boolean {
  return code === 'success' || code === 'no matching subscribers';
}

function nextAckAfter(ack: HistoryEntry): PacketType | undefined {
  if (ack.type === 'pubrel') return 'pubcomp';
  // A PUBREC with a failure code ends the handshake (MQTT-4.3.3-4).
  return ack.type === 'pubrec' && isAccepting(ack) ? 'pubrel' : undefined;
}

/**
 * Combines the connection, the packet id and the requesting side, since client and broker choose packet ids
 * independently. A CONNECT has no packet id and uses 0, which is not a valid id for any other packet.
 */
function keyOf({ origin, packetId = 0 }: HistoryEntry, isClientsRequest: boolean): number {
  return (origin.connection * 0x10000 + packetId) * 2 + (isClientsRequest ? 1 : 0);
}

/** Pairs requests with their acknowledgements, and writes the time between them into both entries. */
export class AckTracker {
  /** Oldest first. */
  private readonly pending = new Map<number, PendingRequest>();

  constructor(private readonly history: History) {}

  note(entry: HistoryEntry): void {
    const awaits = firstAckFor(entry);
    if (awaits) this.begin(entry, awaits);
    else if (entry.packetId !== undefined || entry.type === 'connack') this.matchAck(entry);
  }

  /** Removes and yields the requests that were sent at or before `time`. */
  *takeOlderThan(time: number): Generator<PendingRequest> {
    for (const [key, pendingRequest] of this.pending) {
      if (pendingRequest.time > time) return;
      this.pending.delete(key);
      yield pendingRequest;
    }
  }

  private begin(entry: HistoryEntry, awaits: PacketType): void {
    const { origin, direction, type, id: entryId, time } = entry;
    const key = keyOf(entry, direction === 'uplink');
    // A sender that has given up on a lost acknowledgement may use the packet id again.
    if (this.pending.get(key)?.wasAckDropped) this.pending.delete(key);
    if (this.pending.has(key) || this.pending.size >= MAX_PENDING) return;
    this.pending.set(key, {
      connection: origin.connection,
      direction,
      type,
      entryId,
      time,
      awaits,
      wasAckDropped: false,
    });
  }

  private matchAck(entry: HistoryEntry): void {
    // A PUBREL travels in the same direction as its PUBLISH. Every other acknowledgement travels the opposite way.
    const key = keyOf(entry, (entry.direction === 'uplink') === (entry.type === 'pubrel'));
    const pendingRequest = this.pending.get(key);
    if (pendingRequest?.awaits !== entry.type) return;

    // A request that the history's filter skipped has a fractional id, and there is no entry to link to.
    if (Number.isInteger(pendingRequest.entryId)) {
      entry.acknowledges = pendingRequest.entryId;
      entry.ackMs = Math.max(entry.time - pendingRequest.time, 0);
    }
    pendingRequest.wasAckDropped = !wasSent(entry);
    if (pendingRequest.wasAckDropped) return;

    const request = this.history.get(pendingRequest.entryId);
    if (request) request.ackMs ??= entry.ackMs;

    const next = nextAckAfter(entry);
    if (next) pendingRequest.awaits = next;
    else this.pending.delete(key);
  }
}
