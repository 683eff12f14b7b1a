import { type Client, type CloseReason, type Handler, maskTokens } from '../api.js';
import { boundedLogger } from '../support/log-fields.js';
import type { Logger } from '../support/logger.js';
import { Quota } from '../support/quota.js';

/** A client that stays throttled is logged again after this many milliseconds. */
const REPEAT_INTERVAL = 60_000;

/** Counts how often each limit delayed or refused a client, and logs the clients whose messages are delayed. */
export class Throttling {
  readonly counts = {
    'publish-rate': 0,
    'publish-rate-per-user': 0,
    'connect-rate': 0,
    connections: 0,
    'connections-per-address': 0,
    'connections-per-user': 0,
    'login-failures': 0,
  };
  private readonly logger: Logger;
  private readonly loggedAt = new WeakMap<Client, number>();
  private readonly lines = new Quota(10, 10_000);

  readonly handler: Handler = {
    name: 'throttling',
    rateLimitWait: (client, limit) => {
      this.counts[limit]++;
      // The connect rate is shared, so the client that waits for it has done nothing worth a line.
      if (limit !== 'connect-rate') this.log(client, limit);
    },
    denial: (_client, { kind, handler }) => {
      if (kind === 'connections-per-user') this.counts[kind]++;
      else if (handler === 'login-throttle') this.counts['login-failures']++;
    },
    disconnect: (_client, reason) => {
      this.countClose(reason);
    },
    rejection: (_peer, reason) => {
      this.countClose(reason);
    },
  };

  constructor(logger: Logger) {
    this.logger = boundedLogger(logger);
  }

  private countClose({ code, kind }: CloseReason): void {
    if (code === 'too-many-connections') this.counts.connections++;
    else if (kind === 'connections-per-address') this.counts[kind]++;
  }

  private log(client: Client, limit: string): void {
    const now = performance.now();
    if (now - (this.loggedAt.get(client) ?? -Infinity) < REPEAT_INTERVAL) return;
    this.loggedAt.set(client, now);
    if (!this.lines.allows()) return;
    const { connection, assignedId: clientId = client.id, address } = client;
    const username = maskTokens(client.username);
    const suppressed = this.lines.takeSuppressed();
    this.logger.warn({ connection, clientId, username, address, limit, suppressed }, 'throttled');
  }
}
