import type { Handler } from '../api.js';
import type { Labels, Sample } from './family.js';

/** Counts by two labels. Their values must come from the code or the settings, which is what bounds the maps. */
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

/** In milliseconds: from a promise that was already settled to the default connect timeout. */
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

/** What the observers have reported so far, in plain numbers. */
export class Tally {
  accepted = 0;
  readonly closes = new PairCounter('reason', 'by');
  readonly rejections = new PairCounter('reason', 'by');
  readonly denials = new PairCounter('action', 'handler');
  readonly hookFailures = new PairCounter('hook', 'handler');
  readonly brokerConnects = new DurationHistogram();
  readonly gateWaits = new Map<string, DurationHistogram>();

  /** It has no `packet` or `publish` observer, since those make every packet cost more. */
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

  constructor() {
    // A series that first appears with a value has no rate(), and an alert would miss the first shortage.
    this.closes.add('memory-pressure', 'proxy', 0);
    this.rejections.add('memory-pressure', 'proxy', 0);
  }

  private waitsFor(gate: string): DurationHistogram {
    let waits = this.gateWaits.get(gate);
    if (!waits) this.gateWaits.set(gate, (waits = new DurationHistogram()));
    return waits;
  }
}
