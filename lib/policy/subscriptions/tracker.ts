import { LRUCache } from 'lru-cache';
import type { Client, Subscription } from '../../api.js';
import {
  brokerSessionOf,
  type SubscriptionChange,
  type SubscriptionTracker,
} from '../../hooks/built-in-access.js';
import { isSubscribed, type Row, SubscriptionTable } from './table.js';

const MAX_REMEMBERED_BYTES = 64 * 1024 * 1024;

/** The tables of the most recently used sessions, so that a session that resumes here finds its subscriptions. */
export type SessionMemory = LRUCache<string, SubscriptionTable>;

export function newSessionMemory(): SessionMemory {
  return new LRUCache({
    maxSize: MAX_REMEMBERED_BYTES,
    sizeCalculation: ({ retainedBytes }, key): number => retainedBytes + 2 * key.length,
  });
}

/** ActiveMQ resumes a session, but says in its CONNACK that it has not. */
export function hasResumed(client: Client): boolean {
  return client.dialect === 'activemq' ? mayHaveResumed(client) : client.sessionPresent;
}

/** For uses where assuming so does no harm, since the broker may be ActiveMQ whatever the dialect says. */
export function mayHaveResumed({ sessionPresent, clean }: Client): boolean {
  return sessionPresent || clean === false;
}

class Subscribing implements SubscriptionChange {
  constructor(
    readonly subscription: Subscription,
    readonly row: Row,
    private readonly table: SubscriptionTable,
  ) {}

  forwarded(brokerFilter: string): void {
    this.row.brokerFilter = brokerFilter;
  }

  succeeded(): void {
    this.table.confirm(this.row);
  }

  failed(): void {
    this.table.remove(this.row);
  }
}

class Unsubscribing implements SubscriptionChange {
  constructor(
    private readonly row: Row,
    private readonly table: SubscriptionTable,
  ) {
    row.status = 'leaving';
  }

  forwarded(): void {
    // Messages keep arriving until the broker has answered.
  }

  succeeded(): void {
    if (this.row.status === 'leaving') this.table.end(this.row, 'ended');
  }

  failed(): void {
    if (this.row.status === 'leaving') this.row.status = 'active';
  }
}

const ignore = (): void => undefined;
const REMOVE_IF_DENIED: SubscriptionChange = {
  removesIfDenied: true,
  forwarded: ignore,
  succeeded: ignore,
  failed: ignore,
};

/** Connects one connection to its session's table. Use it only after the CONNACK, which says which session that is. */
export class Tracker implements SubscriptionTracker {
  private known: SubscriptionTable | undefined;
  private isRecalled = false;
  private changes: SubscriptionChange[] = [];

  constructor(
    private readonly client: Client,
    private readonly memory: SessionMemory,
  ) {}

  /** Undefined until the session has a subscription that some check needs to know. */
  get table(): SubscriptionTable | undefined {
    this.recall();
    return this.known;
  }

  get retainedBytes(): number {
    return this.known?.retainedBytes ?? 0;
  }

  private get sessionKey(): string | undefined {
    const { id, assignedId = id, username = '' } = this.client;
    return assignedId === '' ? undefined : `${assignedId}\0${username}`;
  }

  takeChanges(): readonly SubscriptionChange[] {
    return this.changes.splice(0);
  }

  /** The row for the filter that is with the gates. The first check to ask creates it. Undefined if the table is full. */
  subscribe(check: object, subscription: Subscription, asked: Subscription): Row | undefined {
    const latest = this.changes.at(-1);
    if (latest instanceof Subscribing && latest.subscription === subscription) return latest.row;
    const table = (this.known = this.table ?? new SubscriptionTable());
    const row = table.addRow(check, asked, this.client.topicPrefix);
    if (row) this.changes.push(new Subscribing(subscription, row, table));
    return row;
  }

  unsubscribe(check: object, asked: Subscription): void {
    const { table } = this;
    if (!table) return;
    const rows = table
      .entriesFor(check, asked)
      .filter(isSubscribed)
      .map(({ row }) => row);
    // The UNSUBSCRIBE gets the latest name, so a row that a reload left under an older name stays at the broker.
    const brokerFilter = rows.at(-1)?.brokerFilter;
    for (const row of new Set(rows))
      if (row.status === 'active' && row.brokerFilter === brokerFilter)
        this.changes.push(new Unsubscribing(row, table));
  }

  /**
   * If the filter that is with the gates is denied, it is also removed at the broker. A resumed session may have it
   * from a connection that this process never saw, and would otherwise go on receiving what it was just refused.
   */
  removeIfDenied(): void {
    if (hasResumed(this.client)) this.changes.unshift(REMOVE_IF_DENIED);
  }

  /** Stores the table for later connections, at its present size. */
  remember(): void {
    const { known, memory, sessionKey } = this;
    if (!known || known.isObsolete || sessionKey === undefined) return;
    // The cache would keep the old size of a value that it has already.
    memory.delete(sessionKey);
    memory.set(sessionKey, known);
  }

  /** Call when the connection has ended. A session that ends with it must not push others out of the memory. */
  release(): void {
    const { known, memory, sessionKey } = this;
    if (!known || sessionKey === undefined) return;
    if (brokerSessionOf(this.client)?.isPersistent !== false) this.remember();
    else if (memory.peek(sessionKey) === known) memory.delete(sessionKey);
  }

  /** Takes over the table of the session's last connection, or forgets it if the broker has started a new session. */
  recall(): void {
    if (this.isRecalled) return;
    this.isRecalled = true;
    const { client, memory, sessionKey } = this;
    if (sessionKey === undefined) return;
    const table = memory.get(sessionKey);
    if (!table) return;
    if (!mayHaveResumed(client)) {
      table.isObsolete = true;
      memory.delete(sessionKey);
      return;
    }
    this.known = table;
    for (const { row } of table.allEntries()) {
      // The last connection ended before its UNSUBSCRIBE was answered, so the broker may still have the subscription.
      if (row.status === 'leaving') row.status = 'active';
      if (!hasResumed(client)) table.end(row, 'ended');
    }
  }
}
