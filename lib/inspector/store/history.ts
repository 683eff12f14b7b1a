import type { ProtocolVersion, Transport } from '../../api.js';
import type { WouldDeny } from '../../packets/audit-note.js';
import { isStopped } from '../../packets/names.js';
import { type PacketRecord, weightOf } from '../../record/packet-record.js';
import type { StoredBytes } from './stored-bytes.js';
import { TimeSlicer } from './time-slicer.js';

/** Whose packet it is. It outlives the connection for as long as one of its packets is kept. */
export interface PacketOrigin {
  readonly connection: number;
  /** The device's own, or the one that the broker assigned. */
  clientId: string;
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
  /** A guess that may change, if a capture lacks the CONNECT. */
  protocolVersion: ProtocolVersion;
  /** Undefined until its broker is dialled, or if a capture does not tell. */
  topicPrefix: string | undefined;
  /** How many entries of the history point here. */
  entries: number;
  /** What the history has counted for it. */
  cost: number;
}

/** A point in what passed. Its order is on the scale of the entries' ids, and decides where times are equal. */
export interface Moment {
  readonly order: number;
  readonly time: number;
}

export interface HistoryEntry extends PacketRecord {
  readonly id: number;
  readonly time: number;
  readonly origin: PacketOrigin;
  readonly bytes: StoredBytes;
  readonly bytesAfter: StoredBytes | undefined;
  ackMs: number | undefined;
  acknowledges: number | undefined;
  /** It comes late, through `History.noteAudit`, if a back end had to answer. */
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

export function wasSent({ outcome }: HistoryEntry): boolean {
  return !isStopped(outcome);
}

export type EntryFilter = (entry: HistoryEntry) => boolean;

/** What V8 spends on each beyond the characters. A test holds the sum against the heap. */
const ENTRY_OVERHEAD = 320;
const ORIGIN_OVERHEAD = 200;

const MAX_PACKET_BYTES = 32 * 1024;
const ID_STEP = 2 ** -24;

function entryCost(entry: HistoryEntry): number {
  return ENTRY_OVERHEAD + entry.bytes.length + (entry.bytesAfter?.length ?? 0) + weightOf(entry);
}

/** How much more an origin costs than when it was last counted. */
function recount(origin: PacketOrigin): number {
  const before = origin.cost;
  origin.cost =
    origin.entries === 0
      ? 0
      : ORIGIN_OVERHEAD + 2 * (origin.clientId.length + (origin.topicPrefix?.length ?? 0));
  return origin.cost - before;
}

/** The most recent packets that fit in `limit` bytes. Their ids count up from 1 without a gap. */
export class History {
  /** How much of one packet is kept, so that a few large ones do not push out all others. */
  readonly packetLimit: number;
  bytes = 0;
  nextId = 1;
  oldestId = 1;
  /** The id of the last packet that a filter kept out. */
  lastSkipped = 0;
  /** Starts at `slotsId`, with the evicted entries' slots empty until the next compaction. */
  private slots: (HistoryEntry | undefined)[] = [];
  private slotsId = 1;
  private lastBetween = 0;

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
    this.grow(entryCost(entry) + recount(entry.origin));
  }

  /** Adds a verdict that came after its packet. */
  noteAudit(id: number, wouldDeny: WouldDeny | undefined): void {
    const entry = this.get(id);
    if (!entry) return;
    const before = entryCost(entry);
    entry.wouldDeny = wouldDeny;
    this.grow(entryCost(entry) - before);
  }

  /** A new id after all others and before the next entry's, for what has a place in their order but is not kept. */
  idBetween(): number {
    const next = Math.max(this.lastBetween, this.nextId - 1) + ID_STEP;
    return (this.lastBetween = Math.min(next, this.nextId - ID_STEP));
  }

  /** Whether it has every packet since that order. */
  isCompleteSince(order: number): boolean {
    return this.oldestId <= Math.ceil(order) && this.lastSkipped < order;
  }

  get(id: number): HistoryEntry | undefined {
    return id < this.oldestId ? undefined : this.slots[id - this.slotsId];
  }

  /** The last `count` entries that match, oldest first, of those that are here when it is called. */
  async search(matches: EntryFilter, count = Infinity): Promise<HistoryEntry[]> {
    const found: HistoryEntry[] = [];
    const pace = new TimeSlicer();
    for (let id = this.nextId - 1, entry; found.length < count && (entry = this.get(id)); id--) {
      if (pace.shouldYield) await pace.yieldToRelay();
      if (matches(entry)) found.push(entry);
    }
    return found.reverse();
  }

  private grow(bytes: number): void {
    this.bytes += bytes;
    for (let oldest; this.bytes > this.limit && (oldest = this.get(this.oldestId));) this.evict(oldest);
  }

  private evict(oldest: HistoryEntry): void {
    oldest.origin.entries--;
    this.bytes += recount(oldest.origin) - entryCost(oldest);
    this.slots[this.oldestId++ - this.slotsId] = undefined;
    const emptySlots = this.oldestId - this.slotsId;
    if (emptySlots < this.size) return;
    this.slots = this.slots.slice(emptySlots);
    this.slotsId = this.oldestId;
  }
}
