// Remembers Sparkplug birth certificates. Data messages often identify a metric only by an alias, and its name and
// datatype are in the birth certificate that the node or device published earlier.

import { createHash } from 'node:crypto';
import type { RawMetric, RawPayload, SparkplugTopic } from './sparkplug-wire.js';
import type { CostMeter } from './cost-meter.js';

/**
 * How many births are kept for each node or device, so that older messages decode with the birth that applied then.
 */
const BIRTHS_KEPT = 4;
/** The limit on the estimated memory of all births, in bytes. OVERHEAD is the estimate for each declaration. */
const MAX_WEIGHT = 8 * 1024 * 1024;
const OVERHEAD = 128;
const METRIC_STEPS = 200;
const SCOPE_STEPS = 100;

export interface Declared {
  readonly name: string;
  readonly datatype: number | undefined;
  readonly template: { readonly ref: string | undefined; metrics: Scope; parameters: Scope } | undefined;
}

/** What a birth, or a template in one, declares. */
export interface Scope {
  readonly byAlias: ReadonlyMap<number | string, Declared>;
  readonly byName: ReadonlyMap<string, Declared>;
}

export interface Birth extends Scope {
  readonly at: number;
  /** When an identical birth was last seen. */
  lastAt: number;
  readonly signature: string;
  readonly weight: number;
}

/**
 * Indexes the declared metrics. It also appends every declaration, at any depth, to `flat`, from which the birth's
 * signature is computed.
 */
function scopeOf(metrics: readonly RawMetric[], flat: unknown[], work: CostMeter): Scope {
  work.spend(SCOPE_STEPS + metrics.length * METRIC_STEPS);
  const byAlias = new Map<number | string, Declared>();
  const byName = new Map<string, Declared>();
  flat.push(metrics.length);
  for (const { name = '', alias, datatype, template: raw } of metrics) {
    flat.push([name, alias, datatype, raw?.templateRef]);
    const template = raw && {
      ref: raw.templateRef,
      metrics: scopeOf(raw.metrics ?? [], flat, work),
      parameters: scopeOf(raw.parameters ?? [], flat, work),
    };
    const declared = { name, datatype, template };
    byName.set(name, declared);
    if (alias !== undefined) byAlias.set(alias, declared);
  }
  return { byAlias, byName };
}

function keyOf({ node, device = '' }: SparkplugTopic): string {
  return `${node}/${device}`;
}

/**
 * The births of all nodes and devices. At the memory limit, the sender whose latest birth is oldest is evicted
 * first.
 */
export class Births {
  private readonly bySender = new Map<string, Birth[]>();
  private weight = 0;

  /** `at` is any number that rises with time. */
  learn(topic: SparkplugTopic, { metrics = [] }: RawPayload, at: number, work: CostMeter): void {
    const key = keyOf(topic);
    const flat: unknown[] = [];
    const scope = scopeOf(metrics, flat, work);
    const text = JSON.stringify(flat);
    const weight = (4 + flat.length) * OVERHEAD + 2 * (key.length + text.length);
    const signature = createHash('sha1').update(text).digest('base64');
    const earlier = this.bySender.get(key) ?? [];
    // A repeated birth is not stored again, so that it does not evict older ones.
    const latest = earlier.at(-1);
    if (latest?.signature === signature) {
      latest.lastAt = Math.max(latest.lastAt, at);
      return;
    }

    const births = [...earlier, { at, lastAt: at, signature, weight, ...scope }]
      .sort((a, b) => a.at - b.at)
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
