// Formats the metrics with prom-client. Importing this file starts the collectors of Node's metrics, so it is imported
// only at the first scrape.

import type { Family } from './family.js';
import { AggregatorRegistry, collectDefaultMetrics, Registry } from './prom-client.js';

const runtime = new Registry();
collectDefaultMetrics({ register: runtime });
// The nodejs_active_* metrics visit every socket on each scrape, which blocks traffic, and add nothing to the count of
// open descriptors.
for (const { name } of runtime.getMetricsAsArray())
  if (name.startsWith('nodejs_active_')) runtime.removeSingleMetric(name);

export const CONTENT_TYPE: string = runtime.contentType;

/** The families in Prometheus's text format, followed by the metrics of the process and of Node. */
export async function expose(families: readonly Family[]): Promise<string> {
  // `aggregate` is prom-client's public API for importing values that were counted elsewhere, including histograms.
  const proxyRegistry = AggregatorRegistry.aggregate([
    families.map((family) => ({ ...family, aggregator: 'sum' })),
  ]);
  return `${await proxyRegistry.metrics()}\n${await runtime.metrics()}`;
}
