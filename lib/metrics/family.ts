export type Labels = Readonly<Record<string, string | number>>;

export interface Sample {
  readonly value: number;
  readonly labels: Labels;
  /** The name of this series, if it differs from the family's, as for a histogram's buckets, sum and count. */
  readonly metricName?: string;
}

/** One metric at one moment, in the JSON form that prom-client reads and writes. */
export interface Family {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly help: string;
  readonly values: readonly Sample[];
}
