// Audit-only mode, for every built-in check. A check is written to enforce, and is audited by `auditOnly` alone.

import { LRUCache } from 'lru-cache';
import { type Client, type Gate, type Handler, maskTokens, type Peer, type Verdict } from '../api.js';
import {
  atMost,
  type AuditedAction,
  type AuditNote,
  noteAtGates,
  type Objection,
} from '../packets/audit-note.js';
import { Reason } from '../packets/names.js';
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

type Report = (source: Peer | Client, action: string, topic: string | undefined, reason: string) => void;

/** The action whose gate is running. What is objected to at any other time, as after a reload, is about no packet. */
let judging: AuditedAction | undefined;

export const ENFORCEMENT = Symbol.for('mproxy.enforcement');

/** A handler that has more to enforce than the verdicts of its gates. */
export interface Check extends Handler {
  readonly [ENFORCEMENT]?: Enforcement;
}

/** One check's say over its clients. It asks here before it ends a connection, or stops halfway through its work. */
export class Enforcement {
  private readonly key = Symbol('audit');

  audit(client: Client, report: Report): void {
    client.state[this.key] = report;
  }

  isAudited(client: Client): boolean {
    return client.state[this.key] !== undefined;
  }

  /** Whether an objection stands. Under an audit none does, and each is logged. */
  upholds(client: Client, action: string, topic: string | undefined, reason: string): boolean {
    const report = client.state[this.key] as Report | undefined;
    report?.(client, action, topic, reason);
    return report === undefined;
  }

  /** Closes a client whose right to stay has ended. */
  evict(client: Client, reason: string, code: number = Reason.notAuthorized): void {
    if (this.upholds(client, 'stay', undefined, reason)) client.close(reason, code);
  }
}

export interface AuditOptions {
  readonly logger: Logger;
  /** How long a client waits for its login's result, in milliseconds; by default, 4,000. Keep it under the hook timeout. */
  readonly timeout?: number | undefined;
}

function logLines(handler: string | undefined, logger: Logger): Report {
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
  const report: Report = (source, action, topic, reason) => {
    log(source, action, topic, reason);
    if (judging && 'id' in source) noteAtGates(source, judging).add(objection(judging, topic, reason));
  };

  const audit = (
    source: Peer | Client,
    action: AuditedAction,
    topic: string | undefined,
    gate: () => Gate,
  ): Gate => {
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
      judging = action;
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
      judging = undefined;
    }
    return true;
  };

  const audited: Handler = {
    ...check,
    needsPayload: check.needsPayload,
    authAccept(peer): Gate {
      unwelcome?.delete(hostAndPort(peer));
      return audit(peer, 'accept', undefined, () => check.authAccept?.(peer));
    },
    authConnect(client, request): Gate {
      (check as Check)[ENFORCEMENT]?.audit(client, report);
      const earlier = unwelcome?.get(hostAndPort(client));
      if (earlier) noteAtGates(client, 'accept').add(earlier);
      return audit(client, 'connect', undefined, () => check.authConnect?.(client, request));
    },
  };
  if (check.authPublish) {
    audited.authPublish = (client, message): Gate =>
      audit(client, message.will ? 'will' : 'publish', message.topic, () =>
        check.authPublish?.(client, message),
      );
  }
  if (check.authSubscribe) {
    audited.authSubscribe = (client, subscription): Gate =>
      audit(client, 'subscribe', subscription.topic, () => check.authSubscribe?.(client, subscription));
  }
  if (check.authDeliver) {
    audited.authDeliver = (client, message): Gate =>
      audit(client, 'deliver', message.topic, () => check.authDeliver?.(client, message));
  }
  return withOwnNeeds(audited);
}
