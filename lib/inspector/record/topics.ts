import { LRUCache } from 'lru-cache';
import type { Payload, TopicSummary } from '../schema.js';
import { isoTime } from '../../support/times.js';
import { isRetained, wholeSize } from '../../framing.js';
import type { Entry } from './history.js';
import { describePayload, keep, type KeptBytes, restore } from './kept-bytes.js';
import { Rate } from './rate.js';

const MAX_TOPICS = 10_000;
const MAX_NAME_CHARACTERS = 2 * 1024 * 1024;
const VALUE_BYTES = 256;

export class Topic {
  readonly published = new Rate();
  readonly delivered = new Rate();
  lastTime: number | undefined;
  /** The entry of the last value. */
  lastId = 0;
  isRetained = false;
  publisher: string | undefined;
  private denied = 0;
  private lastValue: KeptBytes = '';
  private lastSize = 0;

  constructor(readonly name: string) {}

  note({ id, origin, direction, outcome, time }: Entry, publish: Buffer, payloadStart: number): void {
    if (outcome === 'denied') this.denied++;
    if (outcome === 'denied' || outcome === 'dropped') return;
    (direction === 'uplink' ? this.published : this.delivered).add(time);
    this.lastTime = time;
    this.lastId = id;
    this.lastValue = keep(publish, payloadStart, VALUE_BYTES);
    this.lastSize = wholeSize(publish) - payloadStart;
    if (isRetained(publish)) this.isRetained = this.lastSize > 0;
    if (direction === 'uplink' && origin.clientId.length <= VALUE_BYTES) this.publisher = origin.clientId;
  }

  get last(): { readonly payload: Buffer; readonly size: number } {
    return { payload: restore(this.lastValue), size: this.lastSize };
  }

  summary(now: number, decoded?: Payload['decoded']): TopicSummary {
    const { name: topic, published, delivered, denied, lastTime, publisher } = this;
    const rate = (published.count > 0 ? published : delivered).perSecond(now);
    const payload = { ...describePayload(restore(this.lastValue), this.lastSize, VALUE_BYTES), decoded };
    return {
      topic,
      published: published.count,
      delivered: delivered.count,
      denied,
      rate: Number(rate.toPrecision(3)),
      last: lastTime === undefined ? undefined : { time: isoTime(lastTime), payload },
      retained: this.isRetained || undefined,
      publisher,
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
