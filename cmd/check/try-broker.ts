import { randomBytes } from 'node:crypto';
import { type CloseReason, createProxy, type Handler } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { brokerCredentials } from '../../lib/handlers/broker-credentials.js';
import type { ConfiguredBroker } from '../../lib/service/target.js';
import { probeClient } from '../../lib/tools/check/scripted-stream.js';
import { Dialer, PROBE } from '../../lib/transport/dialer.js';
import { formatEndpoint, parseEndpoint, withoutQuery } from '../../lib/transport/endpoint.js';
import { isFromTlsPort } from '../../lib/transport/tls-failures.js';
import { CREDENTIAL_REFUSALS } from '../../lib/wire/numbers.js';
import type { CheckResult } from './result.js';

const HINT_TIMEOUT = 2000;

/** Advice for a broker that hung up. A TLS port does that to plain MQTT, so this tries a TLS handshake to find out. */
async function schemeHint({ target, rule }: ConfiguredBroker, timeout: number): Promise<string[]> {
  const endpoint = parseEndpoint(target.url);
  if (endpoint.isSecure || endpoint.scheme === 'unix') return [];
  const url = withoutQuery(formatEndpoint({ ...endpoint, scheme: `${endpoint.scheme}s` }));
  const speaksTls = await new Dialer({ ...target, url }).reach(timeout).then(() => true, isFromTlsPort);
  const fix = rule === undefined ? `set MPROXY_TARGET=${url}` : `change the rule's target to ${url}`;
  return [speaksTls ? `  that port speaks TLS: ${fix}` : "  does the URL's scheme fit that port?"];
}

/**
 * Sends one CONNECT through a temporary proxy, as a client would, with the broker's credentials if they are configured.
 */
export async function tryBroker(broker: ConfiguredBroker, settings: Settings): Promise<CheckResult> {
  const { target, rule } = broker;
  const { TARGET_USERNAME: username, TARGET_PASSWORD: password, CONNECT_TIMEOUT: connectTimeout } = settings;
  const credentials = username === undefined ? [] : [brokerCredentials({ username, password })];
  const device = probeClient({
    cmd: 'connect',
    clientId: `mproxycheck${randomBytes(6).toString('hex')}`,
    keepalive: 60,
  });
  const failure = await new Promise<CloseReason | undefined>((resolve) => {
    const observer: Handler = {
      connect: () => void setImmediate(resolve, undefined),
      disconnect(_client, reason): void {
        resolve(reason.code === 'client-disconnected' ? undefined : reason);
      },
    };
    createProxy({ target, connectTimeout, handlers: [...credentials, observer] }).handle(device, PROBE);
  });

  const name = withoutQuery(target.url) + (rule === undefined ? '' : ` (rule ${rule})`);
  if (!failure) return { isGood: true, lines: [`${name}: the broker accepted a connection`] };
  // If the proxy has no credentials of its own, a refusal for bad credentials shows that the broker works.
  const isExpected =
    failure.kind === 'upgrade-refused' ||
    (failure.code === 'broker-refused' &&
      username === undefined &&
      CREDENTIAL_REFUSALS.includes(failure.reasonCode ?? 0));
  if (isExpected)
    return { isGood: true, lines: [`${name}: the broker answers, and asks for clients' own credentials`] };
  const hasHungUp = failure.kind === 'hung-up';
  const hints = hasHungUp ? await schemeHint(broker, Math.min(connectTimeout, HINT_TIMEOUT)) : [];
  return { isGood: false, lines: [`${name}: ${failure.message}`, ...hints] };
}
