import { randomBytes } from 'node:crypto';
import { Duplex } from 'node:stream';
import { type CloseReason, createProxy, type Handler, type TargetOptions } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { brokerCredentials } from '../../lib/handlers/broker-credentials.js';
import { PROBE } from '../../lib/transport/dialer.js';
import { withoutQuery } from '../../lib/transport/endpoint.js';
import { PacketCode } from '../../lib/wire/frame.js';
import { Reason } from '../../lib/wire/reason-codes.js';
import { assemble, text } from '../../lib/wire/writer.js';
import type { Finding } from '../check.js';

const CREDENTIAL_REFUSALS: number[] = [Reason.badUserNameOrPassword, Reason.notAuthorized];
const CLEAN_SESSION_AT_LEVEL_4 = Buffer.of(4, 0x02, 0, 60);

/** A device that connects with a client id of its own, and leaves. */
function visitor(): Duplex {
  const clientId = `mproxycheck${randomBytes(6).toString('hex')}`;
  const connect = assemble(PacketCode.connect << 4, [
    text('MQTT', 'name'),
    CLEAN_SESSION_AT_LEVEL_4,
    text(clientId, 'id'),
  ]);
  const device = new Duplex({
    read: (): void => undefined,
    write(_chunk, _encoding, done): void {
      done();
    },
  });
  device.push(Buffer.concat([connect, assemble(PacketCode.disconnect << 4, [])]));
  return device;
}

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
  const failure = await new Promise<CloseReason | undefined>((resolve) => {
    const watcher: Handler = {
      connect: () => void setImmediate(resolve, undefined),
      disconnect(_client, reason): void {
        resolve(reason.code === 'client-disconnected' ? undefined : reason);
      },
    };
    createProxy({ target, connectTimeout, handlers: [...credentials, watcher] }).handle(visitor(), PROBE);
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
