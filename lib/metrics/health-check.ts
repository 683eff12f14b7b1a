import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { localAddressOf } from '../support/address-set.js';

const TIMEOUT = 3000;

/**
 * The container image's health check. It rejects unless `/healthz` answers 200. If the metrics port is off or chosen at
 * random, there is nothing to ask, and it succeeds.
 */
export async function checkHealth(host: string, port: number | 'off'): Promise<void> {
  if (port === 'off' || port === 0) return;
  const signal = AbortSignal.timeout(TIMEOUT);
  const request = get({ host: localAddressOf(host), port, path: '/healthz', agent: false, signal });
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  response.resume();
  if (response.statusCode !== 200) throw new Error(`/healthz answered ${String(response.statusCode)}`);
}
