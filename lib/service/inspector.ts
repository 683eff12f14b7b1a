import { setFlagsFromString } from 'node:v8';
import { createInspector } from '../inspector/inspector.js';
import { bind } from '../transport/bind.js';
import type { Feature, FeatureContext } from './feature.js';

/** The garbage that the history may leave between two collections, and the bounds on that as a share of the heap. */
const GARBAGE = { bytes: 24 * 1024 * 1024, minPercent: 25, maxPercent: 150 };

/**
 * Packets evicted from the history are garbage in V8's old generation, which by default grows to several times the
 * history's size before it is collected. A large history cannot afford that. A small one is allowed a larger share,
 * because frequent collections would be a third of the inspector's cost. The flag is set only with the inspector,
 * because it can double the CPU time that 1 MiB messages take under an ACL.
 */
function limitHeapGrowth(bufferSize: number): void {
  const percent = Math.round((100 * GARBAGE.bytes) / bufferSize);
  const bounded = Math.min(Math.max(percent, GARBAGE.minPercent), GARBAGE.maxPercent);
  setFlagsFromString(`--heap-growing-percent=${bounded}`);
}

/** The feature that records packets, and serves the inspector's page and API. */
export async function inspector(
  { settings, log, secrets, brokers, decoder }: FeatureContext,
  port: number,
): Promise<Feature> {
  const { INSPECTOR_HOST: host, INSPECTOR_BUFFER: bufferSize } = settings;
  limitHeapGrowth(bufferSize);
  let lastToken = settings.INSPECTOR_TOKEN;
  const token = secrets.getterFor('INSPECTOR_TOKEN', () => {
    // When the token changes, end the streams that were opened with the old one.
    if (token?.() !== lastToken) server.closeAllConnections();
    lastToken = token?.();
  });
  const faults = settings.INSPECTOR_CONTROLS
    ? (await import('../handlers/faults.js')).faults([], {
        onDelay(client, { direction }, reason): void {
          handler.markNext(client, direction, reason);
        },
      })
    : undefined;
  const { handler, server, close } = createInspector({
    host,
    token,
    bufferSize,
    brokers,
    decoder,
    faults,
    logger: log.logger,
  });
  return {
    name: 'inspector',
    handlers: faults ? [handler, faults] : [handler],
    start: () => bind(server, { scheme: 'http', host, port, path: '/' }),
    close,
  };
}
