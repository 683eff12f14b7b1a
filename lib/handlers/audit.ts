// Audit-only mode, for every built-in check. A check is written to enforce, and is audited by `auditOnly` alone.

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
import { logIdentity } from './connection-log.js';
import { withOwnNeeds } from './own-needs.js';

const LINES_PER_CLIENT = 100;
const WINDOW = 10_000;
/** Checks that may be under way at once. A silent back end must not fill the memory with more. */
const MAX_UNANSWERED = 1000;
const MAX_BEFORE_CONNECT = 10_000;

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

function logLines(
  handler: string | undefined,
  logger: Logger,
): (source: Peer | Client, action: string, topic: string | undefined, reason: string) => void {
  const quotas = new WeakMap<Peer, Quota>();
  return (source, action, topic, reason) => {
    const quota = quotas.get(source) ?? new Quota(LINES_PER_CLIENT, WINDOW);
    quotas.set(source, quota);
    if (!quota.allows()) return;
    const username = 'id' in source ? maskTokens(source.username) : undefined;
    const suppressed = quota.takeSuppressed();
    logger.warn(
      {
        ...logIdentity(source),
        username,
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
 * Runs a built-in check for its objections and its rewrites alone: what it would deny, or fails to judge, goes through.
 * Only a login is waited for, since it names the user.
 */
export function auditOnly(check: Handler, { logger, timeout }: AuditOptions): Handler {
  const patience = backEndTimeout(timeout);
  let unanswered = 0;
  const log = logLines(check.name, logger);
  /** Objections to peers, by their address and port, until they have a CONNECT to be shown on. */
  let unwelcome: LRUCache<string, Objection> | undefined;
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
    const object = (reason: string): void => {
      log(source, action, topic, reason);
      const made = objection(action, topic, reason);
      if ('id' in source) (note ?? noteAtGates(source, action)).add(made);
      else (unwelcome ??= new LRUCache({ max: MAX_BEFORE_CONNECT })).set(hostAndPort(source), made);
    };
    const judged = (verdict: Verdict): void => {
      if (verdict === false) object('not authorized');
      else if (typeof verdict === 'object') object(verdict.deny);
    };
    const failed = (error: unknown): void => {
      // Nobody is denied for having hung up while it waited.
      if (error instanceof TurnedAway && error.miss === 'left') return;
      object(`the check failed: ${describeError(error)}`);
    };
    try {
      if (unanswered >= MAX_UNANSWERED && action !== 'connect')
        throw new Error('too many others are unanswered');
      if (policy) policy.auditedAction = action;
      const verdict = gate();
      if (verdict instanceof Promise) {
        unanswered++;
        const done = verdict.then(judged, failed).finally(() => unanswered--);
        if ('id' in source) (note = noteAtGates(source, action)).expect(done);
        return action === 'connect' ? atMost(patience, done) : true;
      }
      judged(verdict);
    } catch (error) {
      failed(error);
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
    unwelcome?.delete(hostAndPort(peer));
    return authAccept?.(peer) ?? true;
  };
  audited.authConnect = (client, request): Gate => {
    (check as Check).internals?.enforcement?.audit(client, report);
    const earlier = unwelcome?.get(hostAndPort(client));
    if (earlier) noteAtGates(client, 'accept').add(earlier);
    return authConnect?.(client, request) ?? true;
  };
  return withOwnNeeds(audited);
}
