import { LRUCache } from 'lru-cache';
import type { TopicSummary } from '../schema.js';
import type { Entry } from './history.js';
import { describePayload, keep, type KeptBytes, restore } from './kept-bytes.js';
import { Rate } from './rate.js';

const MAX_TOPICS = 10_000;
const MAX_NAME_CHARACTERS = 2 * 1024 * 1024;
const VALUE_BYTES = 256;

export class Topic {
  private readonly published = new Rate();
  private readonly delivered = new Rate();
  private denied = 0;
  private lastTime: number | undefined;
  private lastValue: KeptBytes = '';
  private lastSize = 0;

  constructor(readonly name: string) {}

  note({ direction, outcome, time }: Entry, publish: Buffer, payloadStart: number): void {
    if (outcome === 'denied') {
      this.denied++;
      return;
    }
    if (outcome === 'dropped') return;
    (direction === 'uplink' ? this.published : this.delivered).add(time);
    this.lastTime = time;
    this.lastValue = keep(publish, payloadStart, VALUE_BYTES);
    this.lastSize = publish.length - payloadStart;
  }

  summary(): TopicSummary {
    const { name: topic, published, delivered, denied, lastTime } = this;
    const rate = (published.count > 0 ? published : delivered).perSecond(Date.now());
    const payload = describePayload(restore(this.lastValue), this.lastSize, VALUE_BYTES);
    return {
      topic,
      published: published.count,
      delivered: delivered.count,
      denied,
      rate: Number(rate.toPrecision(3)),
      last: lastTime === undefined ? undefined : { time: new Date(lastTime).toISOString(), payload },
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

  all(): Topic[] {
    return [...this.byName.values()];
  }
}
