import type { ProtocolVersion } from '../wire/frame.js';
import { CloseError } from './close-reason.js';
import { GateFailure } from './gate-chain.js';
import type { Client, Peer } from './handler.js';

interface Identity {
  readonly clientId: string;
  readonly username: string | undefined;
  readonly version: ProtocolVersion;
  readonly keepalive: number;
}

let lastConnection = 0;

export function createClient(
  peer: Peer,
  identity: Identity,
  owner: { fail(error: CloseError): void },
): Client {
  return {
    address: peer.address,
    port: peer.port,
    transport: peer.transport,
    certificate: peer.certificate,
    headers: peer.headers,
    connection: ++lastConnection,
    id: identity.clientId,
    username: identity.username,
    protocolVersion: identity.version,
    keepalive: identity.keepalive,
    state: {},
    close(reason = 'closed by a handler', code?: number): void {
      owner.fail(new CloseError('closed-by-handler', 'proxy', reason, code));
    },
  };
}

/** A gate's error often quotes its input, and authConnect's input holds secrets. */
export function withoutSecrets(error: unknown, secrets: readonly (Buffer | undefined)[]): unknown {
  if (!(error instanceof GateFailure)) return error;
  const redact = (text: string): string =>
    secrets.reduce(
      (rest, secret) => (secret?.length ? rest.replaceAll(secret.toString(), '********') : rest),
      text,
    );
  const { message, stack } = error.failure;
  return new GateFailure({ ...error.failure, message: redact(message), stack: stack && redact(stack) });
}
