import { subscriptionKey } from '../packets/clients.js';
import type { NotedSubscription } from './format.js';

const MAX_WEIGHT = 16 * 1024;
const OVERHEAD = 64;
/** The broker's name for a filter is not weighed, so it is kept only if it is not much longer than the client's. */
const MAX_GROWTH = 256;

/** One connection's subscriptions, as many as fit in a bound. */
export class SubscriptionList {
  private readonly byKey = new Map<string, NotedSubscription>();
  private weight = 0;

  get all(): NotedSubscription[] {
    return [...this.byKey.values()];
  }

  add(subscriptions: readonly NotedSubscription[]): void {
    this.remove(subscriptions);
    for (const { topic, qos, share, sent } of subscriptions) {
      const key = subscriptionKey({ topic, share });
      if (this.byKey.has(key) || this.weight + key.length + OVERHEAD > MAX_WEIGHT) continue;
      const isShort = sent !== undefined && sent.length - topic.length <= MAX_GROWTH;
      this.byKey.set(key, { topic, qos, share, sent: isShort ? sent : undefined });
      this.weight += key.length + OVERHEAD;
    }
  }

  remove(subscriptions: readonly NotedSubscription[]): void {
    for (const key of subscriptions.map(subscriptionKey))
      if (this.byKey.delete(key)) this.weight -= key.length + OVERHEAD;
  }
}
