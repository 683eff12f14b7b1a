import { LRUCache } from 'lru-cache';
import { isoTime } from '../../../support/times.js';
import { Rate } from '../../store/rate.js';
import type { Payload, TopicSummary, TopicValue } from '../../schema.js';
import { hasSamePayload, lifetimeOf, type Message } from './message.js';

const MAX_TOPICS = 10_000;
const MAX_NAME_CHARACTERS = 2 * 1024 * 1024;

type DescribePayload = (message: Message) => Payload;

/** The last message and the retained message of one topic, with its traffic counters. */
export class Topic {
  readonly published = new Rate();
  readonly delivered = new Rate();
  denied = 0;
  bytes = 0;
  /** The last message that a client of this proxy published, or left as its will. */
  lastPublished: Message | undefined;
  /**
   * A later delivery that does not match `lastPublished`. Either its publisher does not use the proxy, or it
   * is a late delivery of an earlier message.
   */
  unmatchedDelivery: Message | undefined;
  /** The last message with the retain flag. If its payload is empty, it cleared the retained message. */
  lastRetained: Message | undefined;
  /** The retained message that a client has cleared, until a delivery shows what the broker did with the clear. */
  private maybeCleared: Message | undefined;
  /** The previous values, which are restored if the broker refuses the last message. */
  private previousPublished: Message | undefined;
  private previousRetained: Message | undefined;

  constructor(readonly name: string) {}

  get last(): Message | undefined {
    return this.unmatchedDelivery ?? this.lastPublished ?? this.lastRetained;
  }

  retainedAt(time: number): Message | undefined {
    const { lastRetained } = this;
    return lastRetained?.size && time - lastRetained.time < lifetimeOf(lastRetained)
      ? lastRetained
      : undefined;
  }

  recordPublish(message: Message): void {
    if (this.lastPublished !== message) this.previousPublished = this.lastPublished;
    this.lastPublished = message;
    this.unmatchedDelivery = undefined;
    if (!message.retain || message.failure) return;
    this.maybeCleared = message.size === 0 ? (this.retainedAt(message.time) ?? this.maybeCleared) : undefined;
    this.previousRetained = this.lastRetained;
    this.lastRetained = message;
  }

  /**
   * Undoes a publish that the broker refused, given its history id. Returns the message if it was still
   * stored here.
   */
  undoPublish(id: number): Message | undefined {
    const message = [this.lastPublished, this.lastRetained].find((candidate) => candidate?.id === id);
    const unlessRefused = (previous: Message | undefined): Message | undefined =>
      previous?.failure?.kind === 'refused' ? undefined : previous;
    if (this.previousPublished?.id === id) this.previousPublished = undefined;
    if (this.previousRetained?.id === id) this.previousRetained = undefined;
    if (this.lastPublished?.id === id) this.lastPublished = unlessRefused(this.previousPublished);
    if (this.lastRetained?.id === id) this.lastRetained = unlessRefused(this.previousRetained);
    return message;
  }

  /** A delivery shows what the broker really has, so it overrides what was inferred from the publishes. */
  noteDelivery(delivery: Message): void {
    const { lastPublished } = this;
    const retained = delivery.size === 0 ? this.lastRetained : this.retainedAt(delivery.time);
    const matchesDelivery = (message: Message | undefined): boolean =>
      message !== undefined && hasSamePayload(message, delivery);
    if (this.maybeCleared && (delivery.retain || delivery.size === 0)) {
      // A new subscriber still gets the cleared value, so the broker dropped the clear.
      if (matchesDelivery(this.maybeCleared)) this.lastRetained = this.maybeCleared;
      this.maybeCleared = undefined;
    }
    if (!delivery.retain)
      this.unmatchedDelivery = matchesDelivery(lastPublished)
        ? undefined
        : matchesDelivery(this.unmatchedDelivery)
          ? this.unmatchedDelivery
          : delivery;
    else if (![retained, this.previousRetained].some(matchesDelivery)) this.lastRetained = delivery;
  }

  summary(now: number, payloadOf: DescribePayload): TopicSummary {
    const {
      name: topic,
      published,
      delivered,
      denied,
      bytes,
      last,
      lastRetained: clear,
      maybeCleared,
    } = this;
    const rate = (published.count > 0 ? published : delivered).perSecond(now);
    const retained = this.retainedAt(now);
    const valueOf = (message: Message): TopicValue => ({
      packet: message.id,
      time: isoTime(message.time),
      payload: payloadOf(message),
    });
    const value = last && valueOf(last);
    return {
      topic,
      published: published.count,
      delivered: delivered.count,
      denied,
      bytes,
      rate: Number(rate.toPrecision(3)),
      last: value,
      publisher: last?.sender?.clientId,
      will: last?.isWill ? true : undefined,
      retained: retained && true,
      retainedValue: retained === last ? value : retained && valueOf(retained),
      retainedBy: retained?.sender?.clientId,
      unconfirmedClear:
        clear?.size === 0 && maybeCleared && now - maybeCleared.time < lifetimeOf(maybeCleared)
          ? { time: isoTime(clear.time), by: clear.sender?.clientId ?? '', before: valueOf(maybeCleared) }
          : undefined,
    };
  }
}

/** The most recently used topics, by their broker-side names. */
export class Topics {
  /** Whether any topic has been dropped to make room. */
  isShortened = false;
  private readonly byName = new LRUCache<string, Topic>({
    max: MAX_TOPICS,
    maxSize: MAX_NAME_CHARACTERS,
    sizeCalculation: ({ name }): number => name.length + 1,
    dispose: (_topic, _name, reason): void => {
      this.isShortened ||= reason === 'evict';
    },
  });

  get size(): number {
    return this.byName.size;
  }

  getOrCreate(name: string): Topic {
    let topic = this.byName.get(name);
    if (!topic) this.byName.set(name, (topic = new Topic(name)));
    return topic;
  }

  find(name: string): Topic | undefined {
    return this.byName.peek(name);
  }

  /** Most recently used first. */
  all(): Topic[] {
    return [...this.byName.values()];
  }
}
