import { randomBytes } from 'node:crypto';
import { type CloseReason, createProxy, type Handler, type TargetOptions } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { brokerCredentials } from '../../lib/handlers/broker-credentials.js';
import { visitor } from '../../lib/service/visitor.js';
import { PROBE } from '../../lib/transport/dialer.js';
import { withoutQuery } from '../../lib/transport/endpoint.js';
import { Reason } from '../../lib/wire/reason-codes.js';
import type { Finding } from './finding.js';

const CREDENTIAL_REFUSALS: number[] = [Reason.badUserNameOrPassword, Reason.notAuthorized];

function hintFor({ code, message }: CloseReason): string {
  if (code !== 'broker-unavailable') return '';
  if (/verify|self.signed|issuer/.test(message)) return '; MPROXY_TARGET_CA names a private CA';
  return /ECONNRESET|hang up|wrong version|without a CONNACK/.test(message)
    ? "; does the URL's scheme fit that port?"
    : '';
}

/** Sends one CONNECT the way that clients' go, with the broker's credentials if there are any. */
export async function tryBroker(target: TargetOptions, settings: Settings): Promise<Finding> {
  const { TARGET_USERNAME: username, TARGET_PASSWORD: password, CONNECT_TIMEOUT: connectTimeout } = settings;
  const credentials = username === undefined ? [] : [brokerCredentials({ username, password })];
  const device = visitor(4, [
    { cmd: 'connect', clientId: `mproxycheck${randomBytes(6).toString('hex')}`, keepalive: 60 },
  ]);
  const failure = await new Promise<CloseReason | undefined>((resolve) => {
    const watcher: Handler = {
      connect: () => void setImmediate(resolve, undefined),
      disconnect(_client, reason): void {
        resolve(reason.code === 'client-disconnected' ? undefined : reason);
      },
    };
    createProxy({ target, connectTimeout, handlers: [...credentials, watcher] }).handle(device, PROBE);
  });

  const name = withoutQuery(target.url);
  if (!failure) return { isGood: true, lines: [`${name}: the broker accepted a connection`] };
  // Without credentials of the proxy's own, a broker that asks for some is doing its job.
  const isExpected =
    failure.code === 'broker-refused' &&
    username === undefined &&
    CREDENTIAL_REFUSALS.includes(failure.reasonCode ?? 0);
  return {
    isGood: isExpected,
    lines: [
      `${name}: ${isExpected ? "the broker answers, and asks for clients' own credentials" : failure.message + hintFor(failure)}`,
    ],
  };
}
