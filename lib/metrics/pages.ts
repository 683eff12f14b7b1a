import type { BrokerCheck } from './broker-check.js';
import { type MetricSources, readFamilies } from './catalog.js';
import type { Page, Reply } from './server.js';

export interface PageSources extends MetricSources {
  readonly brokers: readonly BrokerCheck[];
  readonly isServing: () => boolean;
}

const OK: Reply = { status: 200, body: 'ok\n' };

async function metrics(sources: MetricSources): Promise<Reply> {
  const { CONTENT_TYPE, expose } = await import('./exposition.js');
  return { status: 200, contentType: CONTENT_TYPE, body: await expose(await readFamilies(sources)) };
}

/** The port needs no login, so the reply does not say which broker failed or why. Only the log does. */
async function readiness({ brokers, isServing }: PageSources): Promise<Reply> {
  const faults = isServing() ? await Promise.all(brokers.map((broker) => broker.fault())) : [];
  // Check again, because a shutdown may have begun while the brokers were being checked.
  if (!isServing()) return { status: 503, body: 'the proxy is starting or stopping\n' };
  return faults.every((fault) => fault === undefined)
    ? OK
    : { status: 503, body: 'the broker is unreachable\n' };
}

/** What the metrics port serves, by path. */
export function monitoringPages(sources: PageSources): Map<string, Page> {
  return new Map<string, Page>([
    ['/metrics', (): Promise<Reply> => metrics(sources)],
    ['/healthz', (): Reply => OK],
    ['/readyz', (): Promise<Reply> => readiness(sources)],
  ]);
}
