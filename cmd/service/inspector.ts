import { createInspector } from '../../lib/inspector/inspector.js';
import { bind } from '../../lib/transport/bind.js';
import type { Feature, FeatureContext } from './feature.js';

export function inspector({ settings, log }: FeatureContext, port: number): Feature {
  const { INSPECTOR_HOST: host, INSPECTOR_TOKEN: token, INSPECTOR_BUFFER: bufferSize } = settings;
  const { handler, server, close } = createInspector({ host, token, bufferSize, logger: log.logger });
  return {
    name: 'inspector',
    handler,
    listen: () => bind(server, { scheme: 'http', host, port, path: '/' }),
    close,
  };
}
