import { setFlagsFromString } from 'node:v8';
import { createInspector } from '../inspector/inspector.js';
import { bind } from '../transport/bind.js';
import type { Feature, FeatureContext } from './feature.js';

export async function inspector(
  { settings, log, secrets, brokers, decoder }: FeatureContext,
  port: number,
): Promise<Feature> {
  const { INSPECTOR_HOST: host, INSPECTOR_BUFFER: bufferSize } = settings;
  // Evicted packets are old garbage, of which V8 would otherwise let several histories' worth pile up.
  // It is not for every service, since it doubles the CPU that 1 MiB messages take under an ACL.
  setFlagsFromString('--heap-growing-percent=25');
  let lastToken = settings.INSPECTOR_TOKEN;
  const token = secrets.follow('INSPECTOR_TOKEN', () => {
    // Streams that the old token opened end with it.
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
