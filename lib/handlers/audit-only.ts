import { type Client, type Gate, type Handler, maskTokens, type Peer, type Verdict } from '../api.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import { Throttle } from '../support/throttle.js';
import { logIdentity } from './connection-log.js';

const AUDIT = Symbol('audit');
const NOT_AUTHORIZED = 0x87;
const LINES_PER_CLIENT = 100;
const WINDOW = 10_000;
/** Checks that may be under way at once. A silent back end must not fill the memory with more. */
const MAX_UNANSWERED = 1000;

type Report = (action: string, reason: string) => void;

export interface AuditOptions {
  readonly logger: Logger;
  /** How long a client waits for its login's result, in milliseconds; by default, 4,000. Keep it under the hook timeout. */
  readonly timeout?: number | undefined;
}

/** Closes a client whose right to stay has ended or, under `auditOnly`, logs that it would. */
export function evict(client: Client, reason: string, code = NOT_AUTHORIZED): void {
  const report = client.state[AUDIT] as Report | undefined;
  if (report) report('stay', reason);
  else client.close(reason, code);
}

/** The same, for a client whose will is no longer allowed. */
export function withdrawWill(client: Client, reason: string): void {
  const report = client.state[AUDIT] as Report | undefined;
  if (report) report('will', reason);
  else client.withdrawWill(reason);
}

function atMost(milliseconds: number, work: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds);
    void work.then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}

/** Makes what logs a handler's `would deny` lines. */
export function wouldDeny(
  handler: string | undefined,
  logger: Logger,
): (source: Peer | Client, action: string, topic: string | undefined, reason: string) => void {
  const throttles = new WeakMap<Peer, Throttle>();
  return (source, action, topic, reason) => {
    const throttle = throttles.get(source) ?? new Throttle(LINES_PER_CLIENT, WINDOW);
    throttles.set(source, throttle);
    if (!throttle.allows()) return;
    const username = 'id' in source ? maskTokens(source.username) : undefined;
    const suppressed = throttle.takeSuppressed();
    logger.warn(
      {
        ...logIdentity(source),
        username,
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
 * Runs a built-in check for its log lines alone: what it would deny, or fails to judge, goes through. Only a login is
 * waited for, since it names the user.
 */
export function auditOnly(check: Handler, { logger, timeout = 4000 }: AuditOptions): Handler {
  let unanswered = 0;
  const report = wouldDeny(check.name, logger);

  const audit = (source: Peer, action: string, topic: string | undefined, gate: () => Gate): Gate => {
    const judged = (verdict: Verdict): void => {
      if (verdict === false) report(source, action, topic, 'not authorized');
      else if (typeof verdict === 'object') report(source, action, topic, verdict.deny);
    };
    const failed = (error: unknown): void => {
      report(source, action, topic, `the check failed: ${describeError(error)}`);
    };
    try {
      if (unanswered >= MAX_UNANSWERED && action !== 'connect')
        throw new Error('too many others are unanswered');
      const verdict = gate();
      if (verdict instanceof Promise) {
        unanswered++;
        const done = verdict.then(judged, failed).finally(() => unanswered--);
        return action === 'connect' ? atMost(timeout, done) : true;
      }
      judged(verdict);
    } catch (error) {
      failed(error);
    }
    return true;
  };

  const audited: Handler = {
    ...check,
    authAccept: (peer) => audit(peer, 'accept', undefined, () => check.authAccept?.(peer)),
    authConnect(client, request): Gate {
      client.state[AUDIT] = ((action, reason): void => {
        report(client, action, undefined, reason);
      }) satisfies Report;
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
  return audited;
}
