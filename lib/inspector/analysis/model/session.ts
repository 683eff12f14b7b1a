import { type Subscription, topicMatches } from '../../../api.js';
import { subscriptionKey } from '../../../packets/clients.js';
import type { Moment } from '../../store/history.js';
import type { GrantedSubscription } from '../../schema.js';
import { ifShort, type Message } from './message.js';

/** Each filter weighs its text's length and this much more. */
const OVERHEAD = 64;
/** Any session may keep so much, and a few at a time what a home's hub needs. */
const USUAL_WEIGHT = 8 * 1024;
const MAX_WEIGHT = 128 * 1024;
const MAX_PAST = 8;
const MAX_UNRELEASED = 32;
const MESSAGE_WEIGHT = 768;

export interface Options {
  /** The client's name for the filter. */
  readonly asked: string;
  readonly noLocal: boolean;
  /** Retained messages come with 0, with 1 only if the subscription is new, and with 2 never. */
  readonly retainHandling: number;
}

export interface Filter extends GrantedSubscription, Options {
  readonly since: Moment;
  /** When it was unsubscribed, or replaced by one with other options. */
  until: Moment | undefined;
  /** When it last asked for what is retained. A shared one should get none, but Mosquitto 2.0 sends it. */
  askedForRetained: Moment | undefined;
  hasHadMessage: boolean;
}

export interface RefusedFilter {
  readonly topic: string;
  readonly time: number;
  readonly by: string;
}

function weightOf({ topic, share = '' }: Pick<Filter, 'topic' | 'share'>): number {
  return OVERHEAD + topic.length + share.length;
}

/** What the broker keeps for a client id, from a clean start to its end, by the broker's names. */
export class Session {
  /** The last few that have ended, and that were refused. */
  past: Filter[] = [];
  refused: RefusedFilter[] = [];
  /** Whether it has had more filters than are kept. */
  isShortened = false;
  /** Of the time before this order, filters are missing from `past`. */
  forgottenUntil = 0;
  private unreleased: Map<number, Message> | undefined;
  private readonly byKey = new Map<string, Filter>();
  private filtersWeight = 0;
  /** The filters that have had no message, and that a delivery's topic does not find as a key. */
  private idlePatterns: Set<Filter> | undefined;

  /** `isSeenWhole` is false for one that began out of sight, and so may have any filter. */
  constructor(
    readonly began: Moment,
    readonly isSeenWhole: boolean,
  ) {}

  get filters(): Filter[] {
    return [...this.byKey.values()];
  }

  get isLarge(): boolean {
    return this.filtersWeight > USUAL_WEIGHT;
  }

  get weight(): number {
    const held = [...(this.unreleased?.values() ?? [])];
    return [...this.past, ...this.refused, ...held].reduce(
      (sum, one) => sum + weightOf(one),
      this.filtersWeight + held.length * MESSAGE_WEIGHT,
    );
  }

  subscribe(
    { topic, qos, share }: Subscription,
    { asked, noLocal, retainHandling }: Options,
    now: Moment,
  ): void {
    const old = this.byKey.get(subscriptionKey({ topic, share }));
    const wantsRetained = retainHandling === 0 || (retainHandling === 1 && !old);
    const askedForRetained = wantsRetained ? now : old?.askedForRetained;
    if (old?.qos === qos && old.noLocal === noLocal) {
      Object.assign(old, { askedForRetained, retainHandling });
      return;
    }
    if (old) this.end(old, now);
    if (this.filtersWeight + weightOf({ topic, share }) > MAX_WEIGHT) {
      this.isShortened = true;
      return;
    }
    const filter: Filter = {
      topic,
      qos,
      share,
      asked: asked.length > topic.length + OVERHEAD ? topic : asked,
      noLocal,
      retainHandling,
      since: now,
      until: undefined,
      askedForRetained,
      hasHadMessage: old?.hasHadMessage ?? false,
    };
    this.byKey.set(subscriptionKey(filter), filter);
    this.filtersWeight += weightOf(filter);
    if (share !== undefined || /[+#]/.test(topic)) (this.idlePatterns ??= new Set()).add(filter);
  }

  /** Forgets its newest filters, down to what any session may keep. */
  shorten(): void {
    for (const filter of this.filters.reverse()) {
      if (!this.isLarge) return;
      this.forget(filter);
      this.isShortened = true;
    }
  }

  unsubscribe(left: Subscription, now: Moment): void {
    const old = this.byKey.get(subscriptionKey(left));
    if (old) this.end(old, now);
  }

  refuse(filter: RefusedFilter): void {
    if (ifShort(filter.topic + filter.by) !== undefined)
      this.refused = [...this.refused, filter].slice(-MAX_PAST);
  }

  /** Holds a QoS 2 message for its PUBREL, which may come on a later connection. False if there is no room. */
  hold(packetId: number, message: Message): boolean {
    this.unreleased ??= new Map();
    const fits = this.unreleased.size < MAX_UNRELEASED && ifShort(message.topic) !== undefined;
    if (fits) this.unreleased.set(packetId, message);
    return fits;
  }

  /** The oldest message that waits for its PUBREL. */
  get held(): Message | undefined {
    return this.unreleased?.values().next().value;
  }

  release(packetId: number): Message | undefined {
    const message = this.unreleased?.get(packetId);
    this.unreleased?.delete(packetId);
    return message;
  }

  noteDelivery(topic: string): void {
    const exact = this.byKey.get(topic);
    if (exact) exact.hasHadMessage = true;
    if (!this.idlePatterns?.size) return;
    for (const one of this.idlePatterns) {
      one.hasHadMessage ||= topicMatches(one.topic, topic);
      if (one.hasHadMessage) this.idlePatterns.delete(one);
    }
  }

  covers(topic: string): boolean {
    for (const one of this.byKey.values()) if (topicMatches(one.topic, topic)) return true;
    return false;
  }

  matching(topic: string): Filter[] {
    return this.filters.filter((one) => topicMatches(one.topic, topic));
  }

  /** With those that have ended, which come first. */
  everMatching(topic: string): Filter[] {
    return [...this.past, ...this.filters].filter((one) => topicMatches(one.topic, topic));
  }

  private forget(filter: Filter): void {
    this.byKey.delete(subscriptionKey(filter));
    this.idlePatterns?.delete(filter);
    this.filtersWeight -= weightOf(filter);
  }

  private end(filter: Filter, now: Moment): void {
    filter.until = now;
    this.forget(filter);
    const isKept = ifShort(filter.topic) !== undefined;
    if (isKept) this.past.push(filter);
    const forgotten = !isKept ? filter : this.past.length > MAX_PAST ? this.past.shift() : undefined;
    this.forgottenUntil = Math.max(this.forgottenUntil, forgotten?.until?.order ?? 0);
  }
}
