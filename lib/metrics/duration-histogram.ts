import type { Labels, Sample } from './family.js';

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
