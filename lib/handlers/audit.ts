// Audit-only mode. Every built-in check is written to enforce its decisions, and `auditOnly` wraps it so that they are
// only logged.

import { LRUCache } from 'lru-cache';
import { type Client, type Gate, type Handler, maskTokens, type Peer, type Verdict } from '../api.js';
import { GATE_NAMES, GATES } from '../hooks/hook-table.js';
import { atMost, type AuditedAction, type AuditNote, type Objection } from '../packets/audit-note.js';
import { noteAtGates } from '../policy/audit-notes.js';
import { policyOf } from '../policy/client-state.js';
import type { AuditReport, Check } from '../policy/enforcement.js';
import { TurnedAway } from '../queue/queue.js';
import { describeError } from '../support/errors.js';
import { hostAndPort } from '../support/host-and-port.js';
import type { Logger } from '../support/logger.js';
import { backEndTimeout } from '../support/milliseconds.js';
import { Quota } from '../support/quota.js';
import { logIdentity, loginFields } from './connection-log.js';
import { asBuiltIn } from './built-in.js';

const LINES_PER_CLIENT = 100;
const LOG_WINDOW = 10_000;
/** Nothing waits for an audited check, so a back end that does not answer could fill the memory without this limit. */
const MAX_UNANSWERED = 1000;
const MAX_DENIED_PEERS = 10_000;

/** A gate of any kind. Only some have a topic in their second argument. */
type AnyGate = (
  source: Peer | Client,
  subject?: { readonly topic?: string; readonly will?: boolean },
) => Gate;

export interface AuditOptions {
  readonly logger: Logger;
  /** How long a client waits for its login's result, in milliseconds; by default, 4,000. Keep it under the hook timeout. */
  readonly timeout?: number | undefined;
}

function wouldDenyLogger(
  handler: string | undefined,
  logger: Logger,
): (source: Peer | Client, action: string, topic: string | undefined, reason: string) => void {
  const quotas = new WeakMap<Peer, Quota>();
  return (source, action, topic, reason) => {
    const quota = quotas.get(source) ?? new Quota(LINES_PER_CLIENT, LOG_WINDOW);
    quotas.set(source, quota);
    if (!quota.allows()) return;
    const username = 'id' in source ? maskTokens(source.username) : undefined;
    const suppressed = quota.takeSuppressed();
    logger.warn(
      {
        ...logIdentity(source),
        username,
        ...loginFields(source),
        address: source.address,
        action,
        topic,
        reason: maskTokens(reason),
        handler,
        suppressed,
      },
      'would deny',
    );
  };
}

/**
 * Runs a check without enforcing it: what it would deny, or fails to decide, is logged and goes through. Its rewrites
 * still apply. The proxy waits only for the result of a login, because that sets the user name.
 */
export function auditOnly(check: Handler, { logger, timeout }: AuditOptions): Handler {
  const loginTimeout = backEndTimeout(timeout);
  let unanswered = 0;
  const log = wouldDenyLogger(check.name, logger);
  /** What `authAccept` would have denied, by address and port. It is kept until there is a CONNECT to show it on. */
  let deniedPeers: LRUCache<string, Objection> | undefined;
  const objection = (action: AuditedAction, topic: string | undefined, reason: string): Objection => ({
    action,
    topic,
    handler: check.name,
    reason: maskTokens(reason),
  });
  const report: AuditReport = (source, action, topic, reason) => {
    log(source, action, topic, reason);
    const { auditedAction } = policyOf(source);
    if (auditedAction) noteAtGates(source, auditedAction).add(objection(auditedAction, topic, reason));
  };

  const audit = (
    source: Peer | Client,
    action: AuditedAction,
    topic: string | undefined,
    gate: () => Gate,
  ): Gate => {
    const policy = 'id' in source ? policyOf(source) : undefined;
    let note: AuditNote | undefined;
    const recordObjection = (reason: string): void => {
      log(source, action, topic, reason);
      const found = objection(action, topic, reason);
      if ('id' in source) (note ?? noteAtGates(source, action)).add(found);
      else (deniedPeers ??= new LRUCache({ max: MAX_DENIED_PEERS })).set(hostAndPort(source), found);
    };
    const recordVerdict = (verdict: Verdict): void => {
      if (verdict === false) recordObjection('not authorized');
      else if (typeof verdict === 'object') recordObjection(verdict.deny);
    };
    const recordFailure = (error: unknown): void => {
      // A client that disconnected while it was queued would not have been denied.
      if (error instanceof TurnedAway && error.dropReason === 'left') return;
      recordObjection(`the check failed: ${describeError(error)}`);
    };
    try {
      if (unanswered >= MAX_UNANSWERED && action !== 'connect')
        throw new Error('too many others are unanswered');
      if (policy) policy.auditedAction = action;
      const verdict = gate();
      if (verdict instanceof Promise) {
        unanswered++;
        const done = verdict.then(recordVerdict, recordFailure).finally(() => unanswered--);
        if ('id' in source) (note = noteAtGates(source, action)).expect(done);
        return action === 'connect' ? atMost(loginTimeout, done) : true;
      }
      recordVerdict(verdict);
    } catch (error) {
      recordFailure(error);
    } finally {
      if (policy) policy.auditedAction = undefined;
    }
    return true;
  };

  const audited: Handler = { ...check, needsPayload: check.needsPayload };
  for (const hook of GATE_NAMES) {
    const gate = check[hook] as AnyGate | undefined;
    if (!gate) continue;
    const auditedGate: AnyGate = (source, subject) =>
      audit(source, subject?.will ? 'will' : GATES[hook].action, subject?.topic, () =>
        gate.call(check, source, subject),
      );
    Object.assign(audited, { [hook]: auditedGate });
  }

  // These two are needed even if the check has neither, to carry the audit from a peer over to its client.
  const { authAccept, authConnect } = { ...audited };
  audited.authAccept = (peer): Gate => {
    deniedPeers?.delete(hostAndPort(peer));
    return authAccept?.(peer) ?? true;
  };
  audited.authConnect = (client, request): Gate => {
    (check as Check).internals?.enforcement?.audit(client, report);
    const earlier = deniedPeers?.get(hostAndPort(client));
    if (earlier) noteAtGates(client, 'accept').add(earlier);
    return authConnect?.(client, request) ?? true;
  };
  return asBuiltIn(audited);
}
