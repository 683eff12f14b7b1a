import type { ProtocolVersion, Transport } from '../../api.js';
import type { WouldDeny } from '../../packets/audit-note.js';
import { isStopped } from '../../packets/names.js';
import { type PacketRecord, weightOf } from '../../record/packet-record.js';
import type { StoredBytes } from './stored-bytes.js';
import { TimeSlicer } from './time-slicer.js';

/** The connection that a packet belongs to. Its entries share this object, which lives as long as any of them. */
export interface PacketOrigin {
  readonly connection: number;
  /** The id that the client sent, or the one that the broker assigned. */
  clientId: string;
  /** The name that the login verified, or else the one that the client sent. */
  username: string | undefined;
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
  /** If a capture lacks the CONNECT, this is a guess and may change. */
  protocolVersion: ProtocolVersion;
  /** Undefined until the proxy connects to the broker, or if a capture does not record it. */
  topicPrefix: string | undefined;
  /** The number of history entries that refer to this object. */
  entries: number;
  /** The bytes that the history currently counts for this object. */
  cost: number;
}

/** A position in the traffic. `order` is comparable with entry ids, and breaks ties between equal times. */
export interface Moment {
  readonly order: number;
  readonly time: number;
}

/** One recorded packet. */
export interface HistoryEntry extends PacketRecord {
  readonly id: number;
  readonly time: number;
  readonly origin: PacketOrigin;
  readonly bytes: StoredBytes;
  /** The packet as it was sent on, if the proxy changed it. */
  readonly bytesAfter: StoredBytes | undefined;
  /** The time between a request and its acknowledgement. It is set on both entries. */
  ackMs: number | undefined;
  /** On an acknowledgement, the id of the request's entry. */
  acknowledges: number | undefined;
  /** If an audited handler had to ask a back end, this is set later by `History.noteAudit`. */
  wouldDeny: WouldDeny | undefined;
}

/** A message's topic as its own client knows it. */
export function clientTopic({ direction, topic = '', topicAfter = topic }: HistoryEntry): string {
  return direction === 'uplink' ? topic : topicAfter;
}

/** A message's topic as the broker knows it. */
export function brokerTopic({ direction, topic = '', topicAfter = topic }: HistoryEntry): string {
  return direction === 'uplink' ? topicAfter : topic;
}

/** Whether the proxy sent the packet to its receiver, as opposed to stopping it. */
export function wasSent({ outcome }: HistoryEntry): boolean {
  return !isStopped(outcome);
}

export type EntryFilter = (entry: HistoryEntry) => boolean;

/** The bytes that V8 uses for each object, besides its strings. A test compares the total with the real heap. */
const ENTRY_OVERHEAD = 320;
const ORIGIN_OVERHEAD = 200;

const MAX_PACKET_BYTES = 32 * 1024;
/** The distance between the fractional ids of `idBetween`. */
const ID_STEP = 2 ** -24;

function entryCost(entry: HistoryEntry): number {
  return ENTRY_OVERHEAD + entry.bytes.length + (entry.bytesAfter?.length ?? 0) + weightOf(entry);
}

/** Recomputes an origin's cost, and returns the change. An origin with no entries costs nothing. */
function updateOriginCost(origin: PacketOrigin): number {
  const before = origin.cost;
  const { entries, clientId, username = '', topicPrefix = '' } = origin;
  origin.cost =
    entries === 0 ? 0 : ORIGIN_OVERHEAD + 2 * (clientId.length + username.length + topicPrefix.length);
  return origin.cost - before;
}

/** The most recent packets that fit in `limit` bytes. Ids are consecutive, starting at 1. */
export class History {
  /** The most bytes stored of one packet, so that a few large packets do not evict all the others. */
  readonly packetLimit: number;
  bytes = 0;
  nextId = 1;
  oldestId = 1;
  /** The fractional id of the last packet that `Recorder.historyFilter` skipped. */
  lastSkipped = 0;
  /**
   * Index 0 holds the id `firstSlotId`. Evicted slots stay empty until they are half of the array, which is then
   * compacted.
   */
  private slots: (HistoryEntry | undefined)[] = [];
  private firstSlotId = 1;
  private lastFractionalId = 0;

  constructor(readonly limit: number) {
    this.packetLimit = Math.min(MAX_PACKET_BYTES, Math.floor(limit / 16));
  }

  get size(): number {
    return this.nextId - this.oldestId;
  }

  /** The entry's id must be `nextId`. */
  add(entry: HistoryEntry): void {
    this.slots.push(entry);
    this.nextId++;
    entry.origin.entries++;
    this.addCost(entryCost(entry) + updateOriginCost(entry.origin));
  }

  /** Stores an audit verdict that arrived after its packet was recorded. */
  noteAudit(id: number, wouldDeny: WouldDeny | undefined): void {
    const entry = this.get(id);
    if (!entry) return;
    const before = entryCost(entry);
    entry.wouldDeny = wouldDeny;
    this.addCost(entryCost(entry) - before);
  }

  /**
   * Returns a fractional id, after all earlier ids and before `nextId`. It orders something that is not stored
   * here.
   */
  idBetween(): number {
    const next = Math.max(this.lastFractionalId, this.nextId - 1) + ID_STEP;
    return (this.lastFractionalId = Math.min(next, this.nextId - ID_STEP));
  }

  /** Whether no packet from `order` onwards has been evicted or skipped. */
  isCompleteSince(order: number): boolean {
    return this.oldestId <= Math.ceil(order) && this.lastSkipped < order;
  }

  get(id: number): HistoryEntry | undefined {
    return id < this.oldestId ? undefined : this.slots[id - this.firstSlotId];
  }

  /** The last `count` matching entries, oldest first. It works in time slices, and ignores entries added meanwhile. */
  async search(matches: EntryFilter, count = Infinity): Promise<HistoryEntry[]> {
    const found: HistoryEntry[] = [];
    const slicer = new TimeSlicer();
    for (let id = this.nextId - 1, entry; found.length < count && (entry = this.get(id)); id--) {
      if (slicer.shouldYield) await slicer.yieldToRelay();
      if (matches(entry)) found.push(entry);
    }
    return found.reverse();
  }

  private addCost(bytes: number): void {
    this.bytes += bytes;
    for (let oldest; this.bytes > this.limit && (oldest = this.get(this.oldestId));) this.evict(oldest);
  }

  private evict(oldest: HistoryEntry): void {
    oldest.origin.entries--;
    this.bytes += updateOriginCost(oldest.origin) - entryCost(oldest);
    this.slots[this.oldestId++ - this.firstSlotId] = undefined;
    const emptySlots = this.oldestId - this.firstSlotId;
    if (emptySlots < this.size) return;
    this.slots = this.slots.slice(emptySlots);
    this.firstSlotId = this.oldestId;
  }
}
