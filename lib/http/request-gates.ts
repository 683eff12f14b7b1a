import type { IncomingMessage } from 'node:http';
import { isUtf8 } from 'node:buffer';
import type { Client, Handler, Peer, Verdict } from '../api.js';
import { ClientView } from '../hooks/client.js';
import type { CloseError } from '../hooks/close-reason.js';
import { GateFailure, type GateResult, withoutSecrets } from '../hooks/gate-chain.js';
import { createHooks, type Hooks } from '../hooks/hooks.js';
import { LazyMessage } from '../hooks/message.js';
import { HttpError } from './http-error.js';

const NO_FLAGS = { qos: 0, dup: false, retain: false, propertiesStart: 0, payloadStart: 0 } as const;

interface Credentials {
  readonly username: string | undefined;
  readonly password: Buffer | undefined;
}

/**
 * Parses an Authorization header. A Bearer token becomes a password with no user name. Returns undefined if the header
 * is malformed or has another scheme.
 */
function readCredentials(authorization: string | undefined): Credentials | undefined {
  if (authorization === undefined) return { username: undefined, password: undefined };
  const [, scheme = '', value = ''] = /^(\S+) +(\S+)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'bearer') return { username: undefined, password: Buffer.from(value) };

  const pair = Buffer.from(value, 'base64');
  const colon = pair.indexOf(':');
  if (scheme.toLowerCase() !== 'basic' || colon === -1) return undefined;
  const name = pair.subarray(0, colon);
  return isUtf8(name) && !name.includes(0)
    ? { username: name.toString(), password: pair.subarray(colon + 1) }
    : undefined;
}

/** Runs HTTP requests through the same gates as MQTT clients. A denial or a failed gate is thrown as an HttpError. */
export class RequestGates {
  private readonly hooks: Hooks;
  /** The clients on which a handler has called `close()`. */
  private readonly closed = new WeakSet<Client>();

  constructor(
    handlers: readonly Handler[],
    timeout: number,
    private readonly enforcesLogin: boolean,
  ) {
    this.hooks = createHooks(handlers, timeout);
  }

  async accept(peer: Peer): Promise<void> {
    const refusal = await this.runGates(peer, [], () => this.hooks.authAccept.run(peer, undefined));
    if (!refusal) return;
    const message = `${refusal.handler} denied the request: ${refusal.reason}`;
    this.hooks.rejection.notify(peer, { code: refusal.later ? 'throttled' : 'denied', by: 'proxy', message });
    throw new HttpError(refusal.later ? 429 : 403, message);
  }

  /** The client that gates get for a request. No login has checked it yet. */
  clientFor(peer: Peer, username?: string): Client {
    const identity = { clientId: '', username, version: 4, keepalive: 0 } as const;
    const client: Client = new ClientView(peer, identity, { fail: (): void => void this.closed.add(client) });
    return client;
  }

  async logIn(peer: Peer, { headers }: IncomingMessage): Promise<Client> {
    const { hooks } = this;
    const credentials = readCredentials(headers.authorization);
    if (!credentials && this.enforcesLogin)
      throw new HttpError(401, 'its Authorization is neither Basic nor Bearer');
    const { username, password } = credentials ?? {};
    const client = this.clientFor(peer, username);
    const request = {
      clientId: '',
      username,
      password,
      keepalive: 0,
      clean: true,
      properties: {},
      target: undefined,
    };
    this.enforce(
      client,
      401,
      undefined,
      await this.runGates(client, [password], () => hooks.authConnect.run(client, request)),
    );
    return client;
  }

  /** Resolves to the body to forward, which a gate may have edited. An edit of the topic is ignored. */
  async authorize(client: Client, topic: string, body: Buffer): Promise<Uint8Array> {
    const message = new LazyMessage(topic, NO_FLAGS, body, body.length, 'publish');
    let forwarded: Uint8Array = body;
    const refusal = await this.runGates(client, [], async () => {
      const ruling = await this.hooks.authPublish.run(client, message);
      try {
        if (!ruling) forwarded = LazyMessage.edits(message, topic, false)?.payload ?? body;
      } catch (error) {
        throw GateFailure.illegalEdit('authPublish', error);
      }
      return ruling;
    });
    this.enforce(client, 403, topic, refusal);
    return forwarded;
  }

  /** If the login throttle's verdict is a denial, reports it and throws a 429. */
  enforceThrottle(client: Client, verdict: Verdict): void {
    if (typeof verdict !== 'object') return;
    const refusal = {
      reason: verdict.deny,
      handler: 'login-throttle',
      code: 0,
      disconnect: false,
      later: true,
    };
    this.enforce(client, 429, undefined, refusal);
  }

  private async runGates(
    source: Peer,
    secrets: (Buffer | undefined)[],
    run: () => GateResult | Promise<GateResult>,
  ): Promise<GateResult> {
    try {
      return await run();
    } catch (thrown) {
      const error = withoutSecrets(thrown, secrets);
      if (error instanceof GateFailure) this.hooks.reportFailure(source, error.failure);
      throw new HttpError(503, (error as CloseError).message);
    }
  }

  private enforce(client: Client, status: number, topic: string | undefined, refusal: GateResult): void {
    if (refusal) this.hooks.reportDenial(client, topic === undefined ? 'connect' : 'publish', topic, refusal);
    if (refusal ?? this.closed.has(client))
      throw new HttpError(refusal?.later ? 429 : status, refusal?.reason ?? 'closed by a handler');
  }
}
