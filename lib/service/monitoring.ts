import type { Server } from 'node:http';
import { memoryGuard } from '../memory/guard.js';
import { BrokerCheck } from '../metrics/broker-check.js';
import { BrokerMonitor } from '../metrics/brokers.js';
import { EventCounters } from '../metrics/counters.js';
import { monitoringPages } from '../metrics/pages.js';
import { createPageServer } from '../metrics/server.js';
import { Throttling } from '../metrics/throttling.js';
import { TopicCounters } from '../metrics/topic-counters.js';
import { bind } from '../transport/bind.js';
import { Dialer } from '../transport/dialer.js';
import { handlersOf } from './chain.js';
import type { Feature, FeatureContext } from './feature.js';
import { configuredBrokers } from './target.js';
import { version } from './version.js';

/** A check for every configured broker. Those of `/readyz` are shared with it, so that they dial and log only once. */
function brokerChecks({ plan, brokers, log }: FeatureContext): BrokerCheck[] {
  const ofRules = configuredBrokers(plan).filter(({ rule }) => rule !== undefined);
  return [...brokers, ...ofRules.map(({ target }) => new BrokerCheck(new Dialer(target), log.logger))];
}

/**
 * The feature that serves `/metrics`, `/healthz` and `/readyz`. It also logs troubled brokers and throttled clients,
 * even if its port is off.
 */
export function monitoring(context: FeatureContext): Feature {
  const { settings, plan } = context;
  const { METRICS_HOST: host, METRICS_PORT: port, METRICS_TOPICS: filters } = settings;
  const { logger, sink } = context.log;
  const brokerMonitor = new BrokerMonitor(() => brokerChecks(context), logger);
  const throttling = new Throttling(logger);
  const counters = port === 'off' ? undefined : new EventCounters(handlersOf(plan.chain));
  const topics = counters && filters && new TopicCounters(filters);
  let server: Server | undefined;
  return {
    name: 'metrics',
    handlers: [brokerMonitor, throttling, counters, topics].flatMap((part) => part?.handler ?? []),
    async start(proxy): Promise<string | undefined> {
      brokerMonitor.start(proxy.clients);
      if (port === 'off' || !counters) return undefined;
      const pages = monitoringPages({
        proxy,
        counters,
        brokerMonitor,
        throttling,
        topics,
        logins: plan.chain.login?.internals.counts,
        tls: plan.tls,
        logSink: sink,
        rules: context.rules,
        spool: context.spool,
        memory: memoryGuard(),
        version: version(),
        brokers: context.brokers,
        isServing: () => context.isServing(),
      });
      server = createPageServer(pages, logger);
      return await bind(server, { scheme: 'http', host, port, path: '/metrics' });
    },
    close(): void {
      brokerMonitor.stop();
      server?.close().closeAllConnections();
    },
  };
}
