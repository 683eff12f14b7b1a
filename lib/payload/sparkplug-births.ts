import { createHash } from 'node:crypto';
import type { RawPayload, SparkplugTopic } from './sparkplug-wire.js';
import type { Work } from './work.js';

/** For each node or device, so that older messages are still read by the birth of their time. */
const BIRTHS_KEPT = 4;
const MAX_WEIGHT = 8 * 1024 * 1024;
const OVERHEAD = 160;
const METRIC_STEPS = 200;

export interface Declared {
  readonly name: string;
  readonly datatype: number | undefined;
}

export interface Birth {
  readonly at: number;
  /** When it was last repeated. */
  lastAt: number;
  readonly signature: string;
  readonly weight: number;
  readonly byAlias: ReadonlyMap<number | string, Declared>;
  readonly byName: ReadonlyMap<string, Declared>;
}

function keyOf({ node, device = '' }: SparkplugTopic): string {
  return `${node}/${device}`;
}

/** The names and datatypes that births have declared. Those who were born longest ago are forgotten first. */
export class Births {
  private readonly bySender = new Map<string, Birth[]>();
  private weight = 0;

  /** `at` is any number that rises with time. */
  learn(topic: SparkplugTopic, { metrics = [] }: RawPayload, at: number, work: Work): void {
    work.spend(metrics.length * METRIC_STEPS);
    const key = keyOf(topic);
    const named = metrics.map(({ name = '', datatype, alias }) => ({ name, datatype, alias }));
    const weight = named.reduce(
      (sum, { name }) => sum + OVERHEAD + 2 * name.length,
      4 * OVERHEAD + 2 * key.length,
    );
    const signature = createHash('sha1').update(JSON.stringify(named)).digest('base64');
    const earlier = this.bySender.get(key) ?? [];
    // A birth that is repeated must not push the older ones out.
    const latest = earlier.at(-1);
    if (latest?.signature === signature) {
      latest.lastAt = Math.max(latest.lastAt, at);
      return;
    }

    const byAlias = new Map(
      named.flatMap((metric) => (metric.alias === undefined ? [] : [[metric.alias, metric] as const])),
    );
    const byName = new Map(named.map((metric) => [metric.name, metric]));
    const births = [...earlier, { at, lastAt: at, signature, weight, byAlias, byName }]
      .sort((one, other) => one.at - other.at)
      .slice(-BIRTHS_KEPT);
    this.forget(key);
    this.bySender.set(key, births);
    for (const birth of births) this.weight += birth.weight;
    for (const oldest of this.bySender.keys()) {
      if (this.weight <= MAX_WEIGHT) break;
      this.forget(oldest);
    }
  }

  find(topic: SparkplugTopic, at: number): Birth | undefined {
    return this.bySender.get(keyOf(topic))?.findLast((birth) => birth.at <= at);
  }

  private forget(key: string): void {
    for (const birth of this.bySender.get(key) ?? []) this.weight -= birth.weight;
    this.bySender.delete(key);
  }
}
