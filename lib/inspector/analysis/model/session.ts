import { type Subscription, topicMatches } from '../../../api.js';
import { subscriptionKey } from '../../../packets/clients.js';
import type { Moment } from '../../store/history.js';
import type { GrantedSubscription } from '../../schema.js';
import { ifShort, type Message } from './message.js';

/** A weight is an estimate of memory. A filter's weight is the length of its text plus this overhead. */
const FILTER_OVERHEAD = 64;
/**
 * Every session may keep filters up to the usual weight. A few sessions at a time may go up to the maximum,
 * which is enough for a home automation hub.
 */
const USUAL_WEIGHT = 8 * 1024;
const MAX_WEIGHT = 128 * 1024;
/** How many ended filters, and how many refused ones, are remembered. */
const MAX_PAST = 8;
const MAX_UNRELEASED = 32;
const MESSAGE_WEIGHT = 768;

export interface SubscriptionOptions {
  /** The filter as the client wrote it, before any prefix or rewrite. */
  readonly asked: string;
  readonly noLocal: boolean;
  /**
   * MQTT 5 Retain Handling: 0 sends retained messages, 1 sends them only to a new subscription, and 2 never
   * does.
   */
  readonly retainHandling: number;
}

export interface Filter extends GrantedSubscription, SubscriptionOptions {
  readonly since: Moment;
  /** When it was unsubscribed, or replaced by one with other options. */
  until: Moment | undefined;
  /**
   * When a SUBSCRIBE last asked for retained messages. A shared subscription should get none, but this is set
   * for it too, because Mosquitto 2.0 sends them anyway.
   */
  retainedRequestedAt: Moment | undefined;
  hasHadMessage: boolean;
}

export interface RefusedFilter {
  readonly topic: string;
  readonly time: number;
  readonly by: string;
}

function weightOf({ topic, share = '' }: Pick<Filter, 'topic' | 'share'>): number {
  return FILTER_OVERHEAD + topic.length + share.length;
}

/** What a saved capture carries of a session. */
export type SessionState = Pick<
  Session,
  'began' | 'isFullyKnown' | 'isShortened' | 'forgottenUntil' | 'filters' | 'past' | 'refused' | 'held'
>;

/** The broker's session for one client id, from a clean start until it ends. Topics are the broker-side names. */
export class Session {
  /** The most recent filters that were unsubscribed or replaced. */
  past: Filter[] = [];
  refused: RefusedFilter[] = [];
  /** Whether some filters were not kept, because the session had too many. */
  isShortened = false;
  /** Filters that ended at or before this `order` may be missing from `past`. */
  forgottenUntil = 0;
  /** The QoS 2 messages that wait for their PUBREL, by packet id. */
  private unreleased: Map<number, Message> | undefined;
  private readonly byKey = new Map<string, Filter>();
  private filtersWeight = 0;
  /**
   * The wildcard and shared filters that have had no message yet. A lookup by topic in `byKey` cannot find
   * these.
   */
  private idlePatterns: Set<Filter> | undefined;

  /**
   * `isFullyKnown` is false if the proxy did not see the session begin, so it may have filters that are not
   * listed.
   */
  constructor(
    readonly began: Moment,
    readonly isFullyKnown: boolean,
  ) {}

  static from({ began, isFullyKnown, filters, held, ...others }: SessionState): Session {
    const session = Object.assign(new Session(began, isFullyKnown), others);
    for (const filter of filters) session.byKey.set(subscriptionKey(filter), filter);
    if (held) session.hold(0, held);
    return session;
  }

  get state(): SessionState {
    const { began, isFullyKnown, isShortened, forgottenUntil, filters, past, refused, held } = this;
    return { began, isFullyKnown, isShortened, forgottenUntil, filters, past, refused, held };
  }

  get filters(): Filter[] {
    return [...this.byKey.values()];
  }

  get isLarge(): boolean {
    return this.filtersWeight > USUAL_WEIGHT;
  }

  get weight(): number {
    const held = [...(this.unreleased?.values() ?? [])];
    return [...this.past, ...this.refused, ...held].reduce(
      (sum, item) => sum + weightOf(item),
      this.filtersWeight + held.length * MESSAGE_WEIGHT,
    );
  }

  subscribe(
    { topic, qos, share }: Subscription,
    { asked, noLocal, retainHandling }: SubscriptionOptions,
    now: Moment,
  ): void {
    const old = this.byKey.get(subscriptionKey({ topic, share }));
    const wantsRetained = retainHandling === 0 || (retainHandling === 1 && !old);
    const retainedRequestedAt = wantsRetained ? now : old?.retainedRequestedAt;
    if (old?.qos === qos && old.noLocal === noLocal) {
      Object.assign(old, { retainedRequestedAt, retainHandling });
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
      asked: asked.length > topic.length + FILTER_OVERHEAD ? topic : asked,
      noLocal,
      retainHandling,
      since: now,
      until: undefined,
      retainedRequestedAt,
      hasHadMessage: old?.hasHadMessage ?? false,
    };
    this.byKey.set(subscriptionKey(filter), filter);
    this.filtersWeight += weightOf(filter);
    if (share !== undefined || /[+#]/.test(topic)) (this.idlePatterns ??= new Set()).add(filter);
  }

  /** Forgets the newest filters until the session is back within the usual weight. */
  shorten(): void {
    for (const filter of this.filters.reverse()) {
      if (!this.isLarge) return;
      this.forget(filter);
      this.isShortened = true;
    }
  }

  unsubscribe(subscription: Subscription, now: Moment): void {
    const old = this.byKey.get(subscriptionKey(subscription));
    if (old) this.end(old, now);
  }

  refuse(filter: RefusedFilter): void {
    if (ifShort(filter.topic + filter.by) !== undefined)
      this.refused = [...this.refused, filter].slice(-MAX_PAST);
  }

  /**
   * Holds a QoS 2 message until its PUBREL, which may come on a later connection. Returns false if there is
   * no room.
   */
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

  /** Marks the filters that match the topic as having had a message. */
  noteDelivery(topic: string): void {
    const exact = this.byKey.get(topic);
    if (exact) exact.hasHadMessage = true;
    if (!this.idlePatterns?.size) return;
    for (const filter of this.idlePatterns) {
      filter.hasHadMessage ||= topicMatches(filter.topic, topic);
      if (filter.hasHadMessage) this.idlePatterns.delete(filter);
    }
  }

  covers(topic: string): boolean {
    for (const filter of this.byKey.values()) if (topicMatches(filter.topic, topic)) return true;
    return false;
  }

  matching(topic: string): Filter[] {
    return this.filters.filter((filter) => topicMatches(filter.topic, topic));
  }

  /** Like `matching`, but preceded by the matching filters that have ended. */
  everMatching(topic: string): Filter[] {
    return [...this.past, ...this.filters].filter((filter) => topicMatches(filter.topic, topic));
  }

  /** The filters that matched the topic at one point in the traffic. */
  matchingAt(topic: string, order: number): Filter[] {
    return this.everMatching(topic).filter(
      ({ since, until }) => since.order < order && order < (until?.order ?? Infinity),
    );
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
