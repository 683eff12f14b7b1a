import { createInspector } from '../inspector/inspector.js';
import { bind } from '../transport/bind.js';
import type { Feature, FeatureContext } from './feature.js';

export function inspector(
  { settings, log, secrets, brokers, decoder }: FeatureContext,
  port: number,
): Feature {
  const { INSPECTOR_HOST: host, INSPECTOR_BUFFER: bufferSize } = settings;
  let lastToken = settings.INSPECTOR_TOKEN;
  const token = secrets.follow('INSPECTOR_TOKEN', () => {
    // Streams that the old token opened end with it.
    if (token?.() !== lastToken) server.closeAllConnections();
    lastToken = token?.();
  });
  const { handler, server, close } = createInspector({
    host,
    token,
    bufferSize,
    brokers,
    decoder,
    logger: log.logger,
  });
  return {
    name: 'inspector',
    handler,
    listen: () => bind(server, { scheme: 'http', host, port, path: '/' }),
    close,
  };
}
