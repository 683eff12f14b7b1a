import { LRUCache } from 'lru-cache';
import { isoTime } from '../../../support/times.js';
import { describePayload, fromStored } from '../../store/stored-bytes.js';
import { Rate } from '../../store/rate.js';
import type { Payload, TopicSummary, TopicValue } from '../../schema.js';
import { isAlike, lifetimeOf, type Message, VALUE_BYTES } from './message.js';

const MAX_TOPICS = 10_000;
const MAX_NAME_CHARACTERS = 2 * 1024 * 1024;

type Preview = (message: Message) => Payload['decoded'];

/** What the broker holds of one topic, and how much passed. */
export class Topic {
  readonly published = new Rate();
  readonly delivered = new Rate();
  denied = 0;
  bytes = 0;
  /** The last that a client of this proxy sent, or left as its will. */
  sent: Message | undefined;
  /** A delivery since then that is of no known message: one from elsewhere, or an earlier one that lags. */
  stray: Message | undefined;
  /** The last one with the retain flag. An empty one has cleared the topic. */
  retaining: Message | undefined;
  /** What the last message replaced, in case the broker refuses it. */
  private formerSent: Message | undefined;
  private formerRetaining: Message | undefined;

  constructor(readonly name: string) {}

  get last(): Message | undefined {
    return this.stray ?? this.sent ?? this.retaining;
  }

  retainedAt(time: number): Message | undefined {
    const { retaining } = this;
    return retaining?.size && time - retaining.time < lifetimeOf(retaining) ? retaining : undefined;
  }

  take(message: Message): void {
    if (this.sent !== message) this.formerSent = this.sent;
    this.sent = message;
    this.stray = undefined;
    if (!message.retain || message.hitch) return;
    this.formerRetaining = this.retaining;
    this.retaining = message;
  }

  /** Returns the message of that entry, if it is still here. */
  takeBack(id: number): Message | undefined {
    const message = [this.sent, this.retaining].find((one) => one?.id === id);
    const standing = (former: Message | undefined): Message | undefined =>
      former?.hitch?.kind === 'refused' ? undefined : former;
    if (this.formerSent?.id === id) this.formerSent = undefined;
    if (this.formerRetaining?.id === id) this.formerRetaining = undefined;
    if (this.sent?.id === id) this.sent = standing(this.formerSent);
    if (this.retaining?.id === id) this.retaining = standing(this.formerRetaining);
    return message;
  }

  /** A delivery corrects what was inferred. */
  noteDelivery(delivery: Message): void {
    const { sent } = this;
    const retaining = delivery.size === 0 ? this.retaining : this.retainedAt(delivery.time);
    const isOf = (message: Message | undefined): boolean =>
      message !== undefined && isAlike(message, delivery);
    if (!delivery.retain) this.stray = isOf(sent) ? undefined : isOf(this.stray) ? this.stray : delivery;
    else if (![retaining, this.formerRetaining].some(isOf)) this.retaining = delivery;
  }

  summary(now: number, preview: Preview): TopicSummary {
    const { name: topic, published, delivered, denied, bytes, last } = this;
    const rate = (published.count > 0 ? published : delivered).perSecond(now);
    const retained = this.retainedAt(now);
    const valueOf = (message: Message | undefined): TopicValue | undefined =>
      message && {
        time: isoTime(message.time),
        payload: {
          ...describePayload(fromStored(message.value), message.size, VALUE_BYTES),
          decoded: preview(message),
        },
      };
    const value = valueOf(last);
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
      retainedValue: retained === last ? value : valueOf(retained),
      retainedBy: retained?.sender?.clientId,
    };
  }
}

/** The topics that were last in use, by the names that the broker knows. */
export class Topics {
  private readonly byName = new LRUCache<string, Topic>({
    max: MAX_TOPICS,
    maxSize: MAX_NAME_CHARACTERS,
    sizeCalculation: ({ name }): number => name.length + 1,
  });

  get size(): number {
    return this.byName.size;
  }

  named(name: string): Topic {
    let topic = this.byName.get(name);
    if (!topic) this.byName.set(name, (topic = new Topic(name)));
    return topic;
  }

  find(name: string): Topic | undefined {
    return this.byName.peek(name);
  }

  /** The last used comes first. */
  all(): Topic[] {
    return [...this.byName.values()];
  }
}
