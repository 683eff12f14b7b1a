// Counts events for `/metrics` in plain numbers, so that prom-client need not be loaded until the first scrape.

import type { Handler } from '../api.js';
import { GATES, HOOK_NAMES, isGateName } from '../hooks/hook-table.js';
import type { Labels, Sample } from './family.js';
import { CLOSES } from './known-series.js';

/**
 * A counter with two labels. Label values must come from the code or the settings, never from a client, because nothing
 * else limits the size of the maps.
 */
class PairCounter {
  private readonly counts = new Map<string, Map<string, number>>();

  constructor(
    private readonly firstLabel: string,
    private readonly secondLabel: string,
  ) {}

  add(first: string, second: string, count = 1): void {
    let row = this.counts.get(first);
    if (!row) this.counts.set(first, (row = new Map<string, number>()));
    row.set(second, (row.get(second) ?? 0) + count);
  }

  samples(): Sample[] {
    return [...this.counts].flatMap(([first, row]) =>
      [...row].map(([second, value]) => ({
        value,
        labels: { [this.firstLabel]: first, [this.secondLabel]: second },
      })),
    );
  }
}

/**
 * The buckets' upper bounds in milliseconds. They range from an already settled promise to the default connect timeout.
 */
const BOUNDS = [0.1, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, Infinity];

/** Takes milliseconds and reports seconds. Unlike prom-client's histogram, an observation allocates nothing. */
export class DurationHistogram {
  private readonly counts = new Float64Array(BOUNDS.length);
  private sum = 0;

  observe(milliseconds: number): void {
    let bucket = 0;
    while (milliseconds > (BOUNDS[bucket] ?? Infinity)) bucket++;
    this.counts[bucket] = (this.counts[bucket] ?? 0) + 1;
    this.sum += milliseconds;
  }

  samples(name: string, labels: Labels = {}): Sample[] {
    let count = 0;
    const buckets = BOUNDS.map((bound, bucket) => ({
      metricName: `${name}_bucket`,
      labels: { ...labels, le: bound === Infinity ? '+Inf' : bound / 1000 },
      value: (count += this.counts[bucket] ?? 0),
    }));
    return [
      ...buckets,
      { metricName: `${name}_sum`, labels, value: this.sum / 1000 },
      { metricName: `${name}_count`, labels, value: count },
    ];
  }
}

/** The counters and histograms, and the handler that updates them. */
export class EventCounters {
  accepted = 0;
  readonly closes = new PairCounter('reason', 'by');
  readonly rejections = new PairCounter('reason', 'by');
  readonly denials = new PairCounter('action', 'handler');
  readonly hookFailures = new PairCounter('hook', 'handler');
  readonly brokerConnects = new DurationHistogram();
  readonly gateWaits = new Map<string, DurationHistogram>();

  /** The handler has no `packet` or `publish` observer, because those would slow down every packet. */
  readonly handler: Handler = {
    name: 'metrics',
    connect: () => {
      this.accepted++;
    },
    disconnect: (_client, { code, by }) => {
      this.closes.add(code, by);
    },
    rejection: (_peer, { code, by }) => {
      this.rejections.add(code, by);
    },
    denial: (_client, { action, handler }) => {
      this.denials.add(action, handler);
    },
    hookFailure: (_source, { hook, handler = '' }) => {
      this.hookFailures.add(hook, handler);
    },
    latency: (_source, stage, milliseconds) => {
      (stage === 'broker' ? this.brokerConnects : this.waitsFor(stage)).observe(milliseconds);
    },
  };

  /** `handlers` are those whose denials and failures should start at 0. */
  constructor(handlers: readonly Handler[] = []) {
    for (const [code, { before = [], after = [] }] of Object.entries(CLOSES)) {
      for (const by of before) this.rejections.add(code, by, 0);
      for (const by of after) this.closes.add(code, by, 0);
    }
    for (const handler of handlers) this.addSeriesOf(handler);
  }

  private addSeriesOf(handler: Handler): void {
    const { name } = handler;
    if (name === undefined) return;
    for (const hook of HOOK_NAMES.filter((known) => handler[known] !== undefined)) {
      this.hookFailures.add(hook, name, 0);
      // A connection that `authAccept` denies has no client, and counts as a rejection.
      if (isGateName(hook) && hook !== 'authAccept') this.denials.add(GATES[hook].action, name, 0);
      if (hook === 'authPublish') this.denials.add('will', name, 0);
    }
  }

  private waitsFor(gate: string): DurationHistogram {
    let waits = this.gateWaits.get(gate);
    if (!waits) this.gateWaits.set(gate, (waits = new DurationHistogram()));
    return waits;
  }
}
