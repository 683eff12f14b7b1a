import { type Subscription, topicMatches } from '../../api.js';
import type { GrantedSubscription } from '../schema.js';

/** Each weighs its text's length and this much more. */
const OVERHEAD = 64;
const MAX_WEIGHT = 8 * 1024;
const MAX_PAST = 8;
const MAX_PAST_LENGTH = 256;

export interface Granted extends GrantedSubscription {
  readonly since: number;
  hasHadMessage: boolean;
}

/** A filter that was refused, and why, or one that was left. */
export interface PastFilter {
  readonly topic: string;
  readonly time: number;
  readonly refusal?: string;
}

function weightOf({ topic, share = '' }: GrantedSubscription): number {
  return OVERHEAD + topic.length + share.length;
}

function isSame(one: Pick<Granted, 'topic' | 'share'>, other: Pick<Granted, 'topic' | 'share'>): boolean {
  return one.topic === other.topic && one.share === other.share;
}

/** What one connection has subscribed to, by the broker's names. */
export class Subscriptions {
  granted: Granted[] = [];
  past: PastFilter[] = [];
  isShortened = false;
  private hasIdle = false;

  get weight(): number {
    return [...this.granted, ...this.past].reduce((sum, one) => sum + weightOf({ qos: 0, ...one }), 0);
  }

  add(subscriptions: readonly Subscription[], since: number): void {
    let weight = this.granted.reduce((sum, one) => sum + weightOf(one), 0);
    for (const { topic, qos, share } of subscriptions) {
      const added = { topic, qos, share, since, hasHadMessage: false };
      const old = this.granted.find((one) => isSame(one, added));
      if (old) Object.assign(old, { qos });
      else if (weight + weightOf(added) > MAX_WEIGHT) this.isShortened = true;
      else weight += weightOf((this.granted[this.granted.length] = added));
    }
    this.hasIdle = true;
  }

  remove(left: readonly Subscription[], time: number): void {
    this.granted = this.granted.filter((one) => !left.some((other) => isSame(one, other)));
    for (const { topic } of left) this.remember({ topic, time });
  }

  remember(filter: PastFilter): void {
    const { topic, refusal = '' } = filter;
    if (topic.length + refusal.length <= 2 * MAX_PAST_LENGTH)
      this.past = [...this.past, filter].slice(-MAX_PAST);
  }

  noteDelivery(topic: string): void {
    if (!this.hasIdle) return;
    this.hasIdle = false;
    for (const one of this.granted) {
      one.hasHadMessage ||= topicMatches(one.topic, topic);
      this.hasIdle ||= !one.hasHadMessage;
    }
  }

  covers(topic: string): boolean {
    return this.granted.some((one) => topicMatches(one.topic, topic));
  }

  matching(topic: string): Granted[] {
    return this.granted.filter((one) => topicMatches(one.topic, topic));
  }
}
