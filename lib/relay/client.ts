import type { ProtocolVersion } from '../wire/frame.js';
import { CloseError, WillWithdrawal } from './close-reason.js';
import { GateFailure } from './gate-chain.js';
import type { Client, Peer } from './handler.js';

interface Identity {
  readonly clientId: string;
  readonly username: string | undefined;
  readonly version: ProtocolVersion;
  readonly keepalive: number;
}

interface ClientOwner {
  fail(error: CloseError): void;
}

let lastConnection = 0;

/** The Client that hooks get. */
export class ClientView implements Client {
  readonly address: string;
  readonly port: number;
  readonly transport: Peer['transport'];
  readonly certificate: Peer['certificate'];
  readonly headers: Peer['headers'];
  readonly connection = ++lastConnection;
  readonly id: string;
  assignedId: string | undefined = undefined;
  sessionPresent = false;
  username: string | undefined;
  readonly protocolVersion: ProtocolVersion;
  readonly keepalive: number;
  readonly state = {};
  readonly #owner: ClientOwner;

  constructor(peer: Peer, identity: Identity, owner: ClientOwner) {
    this.address = peer.address;
    this.port = peer.port;
    this.transport = peer.transport;
    this.certificate = peer.certificate;
    this.headers = peer.headers;
    this.id = identity.clientId;
    this.username = identity.username;
    this.protocolVersion = identity.version;
    this.keepalive = identity.keepalive;
    this.#owner = owner;
  }

  // Bound, since handlers pass it on as a callback.
  readonly close = (reason = 'closed by a handler', code?: number): void => {
    this.#owner.fail(new CloseError('closed-by-handler', 'proxy', reason, code));
  };

  withdrawWill(reason: string): void {
    this.#owner.fail(new WillWithdrawal(reason));
  }
}

/** A short secret counts only as a whole word, or `p` would be found in every message. */
function quotes(text: string, secret: string): boolean {
  if (secret.length >= 8) return text.includes(secret);
  const pieces = secret === '' ? [] : text.split(secret);
  return pieces.slice(1).some((after, index) => !/\w$/.test(pieces[index] ?? '') && !/^\w/.test(after));
}

/**
 * A gate's error often quotes its input, and authConnect's input holds secrets. The whole message then goes,
 * since a gap in a known sentence would give the secret away.
 */
export function withoutSecrets(error: unknown, secrets: readonly (Buffer | undefined)[]): unknown {
  if (!(error instanceof GateFailure)) return error;
  const { message, stack } = error.failure;
  if (!secrets.some((secret) => secret && quotes(message, secret.toString()))) return error;
  const withheld = "its message is withheld, since it holds the client's secret";
  return new GateFailure({ ...error.failure, message: withheld, stack: stack?.replace(message, withheld) });
}
