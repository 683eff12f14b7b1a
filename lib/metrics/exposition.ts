// The only importer of prom-client. Loading this module starts Node's collectors, so it waits for the first scrape.

import { AggregatorRegistry, collectDefaultMetrics, Registry } from 'prom-client';
import type { Family } from './family.js';

const runtime = new Registry();
collectDefaultMetrics({ register: runtime });

export const CONTENT_TYPE: string = runtime.contentType;

/** The families in Prometheus's text format, followed by the metrics of the process and of Node. */
export async function expose(families: readonly Family[]): Promise<string> {
  // This is prom-client's public way to take numbers that were counted elsewhere, histograms included.
  const own = AggregatorRegistry.aggregate([families.map((family) => ({ ...family, aggregator: 'sum' }))]);
  return `${await own.metrics()}\n${await runtime.metrics()}`;
}
