import { type Client, type CloseCode, type Handler, maskTokens, type Peer } from '../api.js';
import { statsOf } from '../hooks/built-in-access.js';
import { joinShare } from '../packets/clients.js';
import { rolesOf } from '../policy/identity.js';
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

/** Log lines are rate-limited over windows of this many milliseconds: problems globally, and the others per client. */
const WINDOW = 10_000;
const DENIALS_PER_WINDOW = 10;
const RENEWALS_PER_WINDOW = 10;
const SUBSCRIPTIONS_PER_WINDOW = 100;
const PROBLEMS_PER_WINDOW = 100;

/** Rate-limits one kind of line for each client, and counts how often the client caused it. */
class ClientQuotas {
  private readonly clients = new WeakMap<Client, { readonly quota: Quota; total: number }>();

  constructor(private readonly limit: number) {}

  allows(client: Client): boolean {
    let usage = this.clients.get(client);
    if (!usage) this.clients.set(client, (usage = { quota: new Quota(this.limit, WINDOW), total: 0 }));
    usage.total++;
    return usage.quota.allows();
  }

  takeSuppressed(client: Client): number | undefined {
    return this.clients.get(client)?.quota.takeSuppressed();
  }

  total(client: Client): number {
    return this.clients.get(client)?.total ?? 0;
  }
}

export function logIdentity(source: Peer | Client): object {
  return 'id' in source
    ? { connection: source.connection, clientId: source.assignedId ?? source.id }
    : { address: source.address };
}

/** How a client logged in. Its claims are left out, because they can be personal data. */
export function loginFields(source: Peer | Client): object {
  return 'id' in source ? { authMethod: source.authMethod, roles: loggedRoles(source) } : {};
}

/** Undefined for no roles, so that a line omits the field. */
function loggedRoles(client: Client): readonly string[] | undefined {
  const roles = rolesOf(client);
  return roles.length > 0 ? roles : undefined;
}

/** Logs the audit trail (logins, subscriptions, denials and closes), and hook failures. */
export function connectionLog(options: { logger: Logger }): Handler {
  const logger = boundedLogger(options.logger);
  const denials = new ClientQuotas(DENIALS_PER_WINDOW);
  const subscriptions = new ClientQuotas(SUBSCRIPTIONS_PER_WINDOW);
  const renewals = new ClientQuotas(RENEWALS_PER_WINDOW);
  const rejections = new Quota(PROBLEMS_PER_WINDOW, WINDOW);
  const failures = new Quota(PROBLEMS_PER_WINDOW, WINDOW);

  return {
    name: 'connection-log',
    // The frequent lines list their fields, because spreading `logIdentity` would triple the cost of a line.
    connect(client): void {
      const fields = {
        connection: client.connection,
        clientId: client.assignedId ?? client.id,
        username: maskTokens(client.username),
        authMethod: client.authMethod,
        roles: loggedRoles(client),
        certificateSerial: client.certificate?.serialNumber,
        address: client.address,
        port: client.port,
        transport: client.transport,
        protocolVersion: client.protocolVersion,
        target: client.target,
      };
      logger.info(fields, 'connected');
    },
    loginRenewed(client): void {
      if (!renewals.allows(client)) return;
      const fields = {
        ...logIdentity(client),
        username: maskTokens(client.username),
        ...loginFields(client),
        suppressed: renewals.takeSuppressed(client),
      };
      logger.info(fields, 'login renewed');
    },
    subscribe(client, granted): void {
      if (!subscriptions.allows(client)) return;
      const fields = {
        connection: client.connection,
        clientId: client.assignedId ?? client.id,
        username: maskTokens(client.username),
        filters: granted.map(joinShare),
        filterQos: granted.map(({ qos }) => qos),
        suppressed: subscriptions.takeSuppressed(client),
      };
      logger.info(fields, 'subscribed');
    },
    disconnect(client, { code, kind, by, message, defect }): void {
      const stats = statsOf(client);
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
        durationMs: stats?.durationMs,
        uplinkMessages: stats?.uplinkMessages,
        uplinkBytes: stats?.uplinkBytes,
        downlinkMessages: stats?.downlinkMessages,
        downlinkBytes: stats?.downlinkBytes,
        denials: denials.total(client),
        suppressed: denials.takeSuppressed(client),
        suppressedSubscriptions: subscriptions.takeSuppressed(client),
        suppressedRenewals: renewals.takeSuppressed(client),
      };
      logger[ORDINARY.has(code) && !defect ? 'info' : 'warn'](fields, 'closed');
    },
    denial(client, denial): void {
      if (!denials.allows(client)) return;
      const fields = {
        ...logIdentity(client),
        username: maskTokens(client.username),
        ...loginFields(client),
        address: client.address,
        ...denial,
        suppressed: denials.takeSuppressed(client),
      };
      logger.info(fields, 'denied');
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
