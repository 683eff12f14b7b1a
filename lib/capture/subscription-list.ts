import { subscriptionKey } from '../packets/clients.js';
import type { StoredSubscription } from './format.js';

const MAX_WEIGHT = 16 * 1024;
const OVERHEAD = 64;
/**
 * `sent` does not count towards the limit, so it is kept only if it is at most this much longer than the client's
 * filter.
 */
const MAX_GROWTH = 256;

/** One connection's subscriptions. Those that would exceed the size limit are ignored. */
export class SubscriptionList {
  private readonly byKey = new Map<string, StoredSubscription>();
  private weight = 0;

  get all(): StoredSubscription[] {
    return [...this.byKey.values()];
  }

  add(subscriptions: readonly StoredSubscription[]): void {
    this.remove(subscriptions);
    for (const { topic, qos, share, sent } of subscriptions) {
      const key = subscriptionKey({ topic, share });
      if (this.byKey.has(key) || this.weight + key.length + OVERHEAD > MAX_WEIGHT) continue;
      const isShort = sent !== undefined && sent.length - topic.length <= MAX_GROWTH;
      this.byKey.set(key, { topic, qos, share, sent: isShort ? sent : undefined });
      this.weight += key.length + OVERHEAD;
    }
  }

  remove(subscriptions: readonly StoredSubscription[]): void {
    for (const key of subscriptions.map(subscriptionKey))
      if (this.byKey.delete(key)) this.weight -= key.length + OVERHEAD;
  }
}
