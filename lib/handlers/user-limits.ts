import { setTimeout as sleep } from 'node:timers/promises';
import type { Client, Handler, Verdict } from '../api.js';
import { setUserRate } from '../hooks/built-in-access.js';
import { isHttp } from '../packets/clients.js';
import { Reason } from '../packets/names.js';
import { policyOf } from '../policy/client-state.js';
import { TokenBucket } from '../queue/token-bucket.js';

export interface UserLimitOptions {
  readonly maxConnections?: number | undefined;
  /** In messages per second. */
  readonly maxPublishRate?: number | undefined;
  /** The most milliseconds for which a client that reconnects is held. It must be below the hook timeout. */
  readonly timeout: number;
}

interface User {
  readonly name: string;
  /** How many connections each of the user's sessions has. */
  readonly sessions: Map<string | number, number>;
  readonly rate: TokenBucket | undefined;
  forgetTimer?: NodeJS.Timeout;
}

/**
 * Connections with the same client id count as one, because the broker closes the older. Otherwise a device that
 * reconnects after a network loss would be refused on account of its own dead connection.
 */
function sessionOf({ id, connection }: Client): string | number {
  return id === '' ? connection : id;
}

/** Limits the MQTT connections and the messages of each user that a built-in login has verified. */
export function userLimits({
  maxConnections = Infinity,
  maxPublishRate,
  timeout,
}: UserLimitOptions): Handler {
  const users = new Map<string, User>();
  const counted = new WeakMap<Client, User>();
  const newUser = (name: string): User => ({
    name,
    sessions: new Map(),
    rate: maxPublishRate === undefined ? undefined : new TokenBucket(maxPublishRate),
  });

  return {
    name: 'user-limits',
    authConnect(client): Verdict | Promise<Verdict> {
      const { username, authMethod } = client;
      const isExempt = isHttp(client) || policyOf(client).rights?.isSuperuser === true;
      if (!authMethod || username === undefined || isExempt) return undefined;
      // A client that left while its login was checked has been reported as disconnected already.
      if (client.hasLeft) return undefined;

      const user = users.get(username) ?? newUser(username);
      const session = sessionOf(client);
      const isTakeover = user.sessions.has(session);
      if (user.sessions.size >= maxConnections && !isTakeover) {
        const deny = `its user already has the most connections that are allowed, ${maxConnections}`;
        return { deny, kind: 'connections-per-user', code: Reason.quotaExceeded, later: true };
      }
      clearTimeout(user.forgetTimer);
      user.sessions.set(session, (user.sessions.get(session) ?? 0) + 1);
      users.set(username, user);
      counted.set(client, user);
      if (user.rate) setUserRate(client, user.rate);
      // This CONNECT makes the broker close the older connection, which would lose a message that waits there.
      const wait = isTakeover ? Math.min(user.rate?.timeUntilServed ?? 0, timeout) : 0;
      return wait > 0 ? sleep(Math.ceil(wait), undefined, { ref: false }) : undefined;
    },
    disconnect(client): void {
      const user = counted.get(client);
      if (!user) return;
      const session = sessionOf(client);
      const left = (user.sessions.get(session) ?? 0) - 1;
      if (left > 0) user.sessions.set(session, left);
      else user.sessions.delete(session);
      // The bucket is kept until it has refilled, so that reconnecting does not give the user a new burst.
      if (user.sessions.size === 0)
        user.forgetTimer = setTimeout(() => users.delete(user.name), user.rate?.timeUntilFull).unref();
    },
  };
}
