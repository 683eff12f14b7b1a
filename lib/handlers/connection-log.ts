import { type Client, type CloseCode, type Handler, maskTokens, type Peer } from '../api.js';
import { boundedLogger } from '../support/log-fields.js';
import type { Logger } from '../support/logger.js';
import { Quota } from '../support/quota.js';

/** Close codes that are normal, and are logged at level `info`. The others are warnings. */
const ORDINARY: ReadonlySet<CloseCode> = new Set([
  'client-disconnected',
  'client-closed',
  'broker-disconnected',
  'broker-closed',
  'closed-by-handler',
  'denied',
  'connect-timeout',
  'shutdown',
] as const);

/** Log lines are rate-limited over windows of this many milliseconds: denials per client, and the others globally. */
const WINDOW = 10_000;
const DENIALS_PER_WINDOW = 10;
const PROBLEMS_PER_WINDOW = 100;

export function logIdentity(source: Peer | Client): object {
  return 'id' in source
    ? { connection: source.connection, clientId: source.assignedId ?? source.id }
    : { address: source.address };
}

/** Logs connects, closes, denials and hook failures. */
export function connectionLog(options: { logger: Logger }): Handler {
  const logger = boundedLogger(options.logger);
  const denials = new WeakMap<Client, Quota>();
  const rejections = new Quota(PROBLEMS_PER_WINDOW, WINDOW);
  const failures = new Quota(PROBLEMS_PER_WINDOW, WINDOW);

  return {
    name: 'connection-log',
    // `connect` and `disconnect` list their fields, because spreading `logIdentity` would triple the cost of a line.
    connect(client): void {
      const {
        connection,
        assignedId: clientId = client.id,
        address,
        port,
        transport,
        protocolVersion,
        target,
      } = client;
      const username = maskTokens(client.username);
      logger.info(
        { connection, clientId, username, address, port, transport, protocolVersion, target },
        'connected',
      );
    },
    disconnect(client, { code, kind, by, message, defect }): void {
      const suppressed = denials.get(client)?.takeSuppressed();
      const fields = {
        connection: client.connection,
        clientId: client.assignedId ?? client.id,
        username: maskTokens(client.username),
        address: client.address,
        code,
        kind,
        by,
        reason: message,
        defect,
        suppressed,
      };
      logger[ORDINARY.has(code) && !defect ? 'info' : 'warn'](fields, 'closed');
    },
    denial(client, denial): void {
      const quota = denials.get(client) ?? new Quota(DENIALS_PER_WINDOW, WINDOW);
      denials.set(client, quota);
      if (!quota.allows()) return;
      const suppressed = quota.takeSuppressed();
      logger.info(
        {
          ...logIdentity(client),
          username: maskTokens(client.username),
          address: client.address,
          ...denial,
          suppressed,
        },
        'denied',
      );
    },
    rejection({ address, port, transport }, { code, kind, by, message, defect }): void {
      // Health probes and port scans connect without sending anything, and are not worth a line.
      if ((code === 'client-closed' && !defect) || code === 'shutdown' || !rejections.allows()) return;
      const fields = {
        address,
        port,
        transport,
        code,
        kind,
        by,
        reason: message,
        defect,
        suppressed: rejections.takeSuppressed(),
      };
      logger[ORDINARY.has(code) && !defect ? 'info' : 'warn'](fields, 'rejected');
    },
    hookFailure(source, { hook, handler, message, stack }): void {
      if (!failures.allows()) return;
      const suppressed = failures.takeSuppressed();
      logger.error(
        { ...logIdentity(source), hook, handler, reason: message, stack, suppressed },
        'hook failed',
      );
    },
  };
}
