import type { Client, Subscription } from '../../api.js';
import { brokerSessionOf, setTracker } from '../../hooks/built-in-access.js';
import { Reason } from '../../packets/names.js';
import { policyOf } from '../client-state.js';
import type { Recheck } from '../recheck.js';
import { type Entry, isActive, isSubscribed, LIMITS, type Row, type SubscriptionLookup } from './table.js';
import { newSessionMemory, Tracker } from './tracker.js';

export const TOO_MANY_SUBSCRIPTIONS = {
  deny: `a session may have at most ${LIMITS.subscriptions} subscriptions, with ${LIMITS.characters} characters in all`,
  code: Reason.quotaExceeded,
};

/** Why a subscription is no longer allowed, or undefined if it still is. */
type Objection = string | undefined;

/** One check's access to the subscription tables of its clients. `Note` is what it stores with each subscription. */
export class Subscriptions<Note = undefined> implements SubscriptionLookup<Note> {
  /** Used for the clients that this check sees before any other does. */
  private readonly memory = newSessionMemory();

  constructor(private readonly handlerName: string) {}

  /** Call from `authConnect`, so that the same check's memory serves each connection of a session. */
  attach(client: Client): Tracker {
    const policy = policyOf(client);
    if (!policy.subscriptions) {
      policy.subscriptions = new Tracker(client, this.memory);
      setTracker(client, policy.subscriptions);
    }
    return policy.subscriptions;
  }

  /** Call from `authSubscribe`, with the gate's own argument as `subscription`. Returns undefined if the table is full. */
  add(
    client: Client,
    subscription: Subscription,
    fields: Omit<Entry<Note>, 'row' | 'check'>,
  ): Row | undefined {
    const { asked, filter, note, checkedAt } = fields;
    const tracker = this.attach(client);
    const row = tracker.subscribe(this, subscription, asked);
    if (!row) return undefined;
    tracker.table?.addEntry({ row, check: this, asked, filter, note, checkedAt });
    tracker.remember();
    return row;
  }

  /** Records that a subscription's deliveries may also reach the check under this filter. False if the table is full. */
  addFilter(client: Client, row: Row, filter: string): boolean {
    const entries = row.entries.filter(({ check }) => check === this);
    const [first] = entries;
    if (!first || entries.some((entry) => entry.filter === filter)) return true;
    return this.attach(client).table?.addFilter(first, filter) ?? false;
  }

  /** Call from `authUnsubscribe`. The subscription ends when the broker confirms it. */
  remove(client: Client, asked: Subscription): void {
    this.attach(client).unsubscribe(this, asked);
  }

  /** The latest entry of a subscription that the client has not asked to end. */
  get(client: Client, asked: Subscription): Entry<Note> | undefined {
    return this.attach(client).table?.entriesFor(this, asked).findLast(isActive) as Entry<Note> | undefined;
  }

  /** The same, but also while it is being ended. An earlier check may already have seen the UNSUBSCRIBE. */
  getUntilEnded(client: Client, asked: Subscription): Entry<Note> | undefined {
    const entries = this.attach(client).table?.entriesFor(this, asked);
    return entries?.findLast(isSubscribed) as Entry<Note> | undefined;
  }

  withFilter(client: Client, filter: string): Entry<Note>[] {
    const entries = this.attach(client).table?.index.withFilter(filter) ?? [];
    return entries.filter(({ check }) => check === this) as Entry<Note>[];
  }

  find(client: Client, topic: string, accepts: (entry: Entry<Note>) => boolean): Entry<Note> | undefined {
    const isWanted = (entry: Entry): boolean => entry.check === this && accepts(entry as Entry<Note>);
    return this.attach(client).table?.index.find(topic, isWanted) as Entry<Note> | undefined;
  }

  /** Revokes the subscriptions that the check's files no longer allow. `version` is the version of those files. */
  recheck(
    recheck: Recheck,
    version: number,
    check: (entry: Entry<Note>) => Objection | Promise<Objection>,
  ): void {
    for (const entry of this.attach(recheck.client).table?.allEntries() ?? []) {
      // The connection on which a subscription was revoked usually closes before the broker has confirmed that.
      const isUnconfirmed = entry.row.status === 'revoked' && entry.row.brokerFilter !== undefined;
      const needsCheck = isActive(entry) || (isUnconfirmed && recheck.isResuming);
      // A session may resume with other roles or claims than it had, though no file has changed.
      const isUpToDate = entry.checkedAt === version && !recheck.isResuming;
      if (entry.check !== this || isUpToDate || !needsCheck) continue;
      recheck.after(check(entry as Entry<Note>), (objection) => {
        if (objection === undefined) entry.checkedAt = version;
        else this.revoke(recheck, entry, objection);
      });
    }
  }

  /**
   * A connected client is closed, so that it subscribes again and is refused. That does not remove the subscription
   * from a persistent session, so the broker is also sent an UNSUBSCRIBE.
   */
  private revoke(recheck: Recheck, entry: Entry, reason: string): void {
    const { client, isResuming } = recheck;
    const { row, asked, filter } = entry;
    const { brokerFilter } = row;
    const session = brokerSessionOf(client);
    recheck.reconnect(reason);

    const needsSameFilter = (other: Entry): boolean =>
      other.row !== row && other.row.brokerFilter === brokerFilter && isActive(other);
    this.attach(client).table?.end(row, 'revoked');
    if (brokerFilter === undefined || !session || !(session.isPersistent || isResuming)) return;
    if (this.withFilter(client, filter).some(needsSameFilter)) return;
    const denial = { action: 'subscribe', topic: asked.topic, reason, handler: this.handlerName } as const;
    session.unsubscribe(brokerFilter, denial, () => {
      row.brokerFilter = undefined;
    });
  }
}
