import type { Server } from 'node:http';
import { memoryGuard } from '../memory/guard.js';
import { monitoringPages } from '../metrics/pages.js';
import { createPageServer } from '../metrics/server.js';
import { EventCounters } from '../metrics/counters.js';
import { bind } from '../transport/bind.js';
import { version } from './version.js';
import type { Feature, FeatureContext } from './feature.js';

/** The feature that serves `/metrics`, `/healthz` and `/readyz`. */
export function monitoring(context: FeatureContext, port: number): Feature {
  const { logger, sink } = context.log;
  const counters = new EventCounters();
  let server: Server | undefined;
  return {
    name: 'metrics',
    handlers: [counters.handler],
    start(proxy): Promise<string> {
      const pages = monitoringPages({
        proxy,
        counters,
        logSink: sink,
        rules: context.rules,
        spool: context.spool,
        memory: memoryGuard(),
        version: version(),
        brokers: context.brokers,
        isServing: () => context.isServing(),
      });
      server = createPageServer(pages, logger);
      return bind(server, { scheme: 'http', host: context.settings.METRICS_HOST, port, path: '/metrics' });
    },
    close(): void {
      server?.close().closeAllConnections();
    },
  };
}
