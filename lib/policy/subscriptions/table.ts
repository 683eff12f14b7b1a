// The subscriptions of one MQTT session. The ACLs, the rules and the topic prefix share this table. It has a row for
// each subscription, and each of those checks may add an entry to the row, with the name that it saw.

import { type Client, isValidFilter, type Subscription } from '../../api.js';
import { subscriptionKey } from '../../packets/clients.js';
import { FilterIndex } from './filter-index.js';

export const LIMITS = { subscriptions: 20_000, characters: 2 * 1024 * 1024 };

/** A broker may still deliver what it had queued for a subscription that has ended, so its row stays for a while. */
const ENDED_ROWS = { alwaysKept: 16, keptFor: 60_000 };

/** Estimates of memory. A character is stored in up to two bytes, in each of about three names of a subscription. */
const BYTES = { table: 600, row: 200, entry: 400, character: 6 };

/**
 * - `active`: the broker has it, or may have it because its SUBSCRIBE is not answered yet.
 * - `leaving`: its UNSUBSCRIBE is not answered yet.
 * - `ended`: the broker has confirmed the UNSUBSCRIBE.
 * - `revoked`: the proxy has ended it, because a reload forbids it.
 */
type Status = 'active' | 'leaving' | 'ended' | 'revoked';

export interface Row {
  status: Status;
  /** The filter that the broker was sent. Undefined while the SUBSCRIBE is with the gates, and once a revocation is confirmed. */
  brokerFilter: string | undefined;
  /** The topic prefix of the connection that subscribed. A session may resume with another, if a claim fills it. */
  readonly topicPrefix: string | undefined;
  entries: readonly Entry[];
  characters: number;
}

/** One check's view of a subscription. It outlives the connection, so it must not refer to the client. */
export interface Entry<Note = unknown> {
  readonly row: Row;
  readonly check: object;
  /** The subscription as it reached the check. */
  readonly asked: Readonly<Subscription>;
  /** Matches the topics of its deliveries, as they reach the check. */
  readonly filter: string;
  readonly note: Note;
  /** The version of the check's files that last allowed it. */
  checkedAt: number;
}

/** Finds one check's entries in a client's table. They may belong to subscriptions that have ended. */
export interface SubscriptionLookup<Note = undefined> {
  withFilter(client: Client, filter: string): Entry<Note>[];
  /** The first entry that matches a delivery's topic and that `accepts` returns true for. */
  find(client: Client, topic: string, accepts: (entry: Entry<Note>) => boolean): Entry<Note> | undefined;
}

export function isActive({ row }: Entry): boolean {
  return row.status === 'active';
}

/** Whether the broker may still add messages for it. */
export function isSubscribed({ row }: Entry): boolean {
  return row.status === 'active' || row.status === 'leaving';
}

export class SubscriptionTable {
  /** Set when the broker has replaced the session with a new one. */
  isObsolete = false;
  readonly index = new FilterIndex<Entry>();
  private readonly entriesByKey = new Map<string, Entry[]>();
  /** The rows that are ended or revoked, with the time at which that happened, oldest first. */
  private ended: Map<Row, number> | undefined;
  private rows = 0;
  private entries = 0;
  private characters = 0;

  get retainedBytes(): number {
    return (
      BYTES.table + this.rows * BYTES.row + this.entries * BYTES.entry + this.characters * BYTES.character
    );
  }

  get hasEndedRows(): boolean {
    return this.ended !== undefined && this.ended.size > 0;
  }

  allEntries(): Entry[] {
    return [...this.entriesByKey.values()].flat();
  }

  /** A check's entries for one subscription, oldest first. It has several while a repeated SUBSCRIBE is unanswered. */
  entriesFor(check: object, asked: Omit<Subscription, 'qos'>): Entry[] {
    return (this.entriesByKey.get(subscriptionKey(asked)) ?? []).filter((entry) => entry.check === check);
  }

  /** Undefined if the table is full. A SUBSCRIBE that repeats an earlier one always fits, since it will replace it. */
  addRow(check: object, asked: Subscription, topicPrefix: string | undefined): Row | undefined {
    const characters = asked.topic.length + (asked.share?.length ?? 0);
    const isFull = (): boolean =>
      this.rows >= LIMITS.subscriptions || this.characters + characters > LIMITS.characters;
    this.dropEndedRows(isFull);
    if (isFull() && new Set(this.entriesFor(check, asked).map(({ row }) => row)).size !== 1) return undefined;
    this.rows++;
    this.characters += characters;
    return { status: 'active', brokerFilter: undefined, topicPrefix, entries: [], characters };
  }

  addEntry(entry: Entry): void {
    const key = subscriptionKey(entry.asked);
    const twins = this.entriesByKey.get(key);
    if (twins) twins.push(entry);
    else this.entriesByKey.set(key, [entry]);
    // `concat` allocates exactly what is needed, where `push` would reserve room for 16 more.
    entry.row.entries = entry.row.entries.concat(entry);
    if (isValidFilter(entry.filter)) this.index.add(entry);
    this.entries++;
  }

  /** Makes an entry match deliveries under a second filter too. Returns false if the table is full. */
  addFilter(entry: Entry, filter: string): boolean {
    if (this.characters + filter.length > LIMITS.characters) return false;
    this.characters += filter.length;
    entry.row.characters += filter.length;
    this.addEntry({ ...entry, filter });
    return true;
  }

  /**
   * Removes the earlier rows of the same subscription, as the broker has done (MQTT-3.8.4-3). A row that the broker
   * knows by another name stays, because the broker keeps that one too.
   */
  confirm(row: Row): void {
    for (const { check, asked } of row.entries) {
      for (const earlier of this.entriesFor(check, asked)) {
        if (earlier.row === row) break;
        if (!isSubscribed(earlier) || earlier.row.brokerFilter === row.brokerFilter) this.remove(earlier.row);
      }
    }
  }

  end(row: Row, status: 'ended' | 'revoked'): void {
    if (row.entries.length === 0) return;
    row.status = status;
    (this.ended ??= new Map()).set(row, performance.now());
  }

  remove(row: Row): void {
    if (row.entries.length === 0) return;
    for (const entry of row.entries) {
      const key = subscriptionKey(entry.asked);
      const twins = this.entriesByKey.get(key) ?? [];
      twins.splice(twins.indexOf(entry), 1);
      if (twins.length === 0) this.entriesByKey.delete(key);
      this.index.delete(entry);
    }
    this.rows--;
    this.entries -= row.entries.length;
    this.characters -= row.characters;
    this.ended?.delete(row);
    row.entries = [];
  }

  private dropEndedRows(needsRoom: () => boolean): void {
    const { ended } = this;
    if (!ended) return;
    const oldestKept = performance.now() - ENDED_ROWS.keptFor;
    for (const [row, endedAt] of ended) {
      const isStale = endedAt < oldestKept && ended.size > ENDED_ROWS.alwaysKept;
      if (!isStale && !needsRoom()) return;
      this.remove(row);
    }
  }
}
