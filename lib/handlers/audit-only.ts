import type { Client, Gate, Handler, Peer, Verdict } from '../api.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import { Throttle } from '../support/throttle.js';
import { logIdentity } from './connection-log.js';

const AUDIT = Symbol('audit');
const NOT_AUTHORIZED = 0x87;
const LINES_PER_CLIENT = 100;
const WINDOW = 10_000;

type Report = (reason: string) => void;

/** Closes a client whose right to stay has ended or, under `auditOnly`, logs that it would. */
export function evict(client: Client, reason: string, code = NOT_AUTHORIZED): void {
  const report = client.state[AUDIT] as Report | undefined;
  if (report) report(reason);
  else client.close(reason, code);
}

/** Runs a built-in check for its log lines alone: what it would deny, or fails to judge, goes through. */
export function auditOnly(check: Handler, { logger }: { logger: Logger }): Handler {
  const throttles = new WeakMap<Peer, Throttle>();
  const report = (source: Peer | Client, action: string, topic: string | undefined, reason: string): void => {
    const throttle = throttles.get(source) ?? new Throttle(LINES_PER_CLIENT, WINDOW);
    throttles.set(source, throttle);
    if (!throttle.allows()) return;
    const username = 'id' in source ? source.username : undefined;
    const suppressed = throttle.takeSuppressed();
    logger.warn(
      { ...logIdentity(source), username, action, topic, reason, handler: check.name, suppressed },
      'would deny',
    );
  };

  const audit = (source: Peer, action: string, topic: string | undefined, gate: () => Gate): Gate => {
    const judged = (verdict: Verdict): void => {
      if (verdict === false) report(source, action, topic, 'not authorized');
      else if (typeof verdict === 'object') report(source, action, topic, verdict.deny);
    };
    const failed = (error: unknown): void => {
      report(source, action, topic, `the check failed: ${describeError(error)}`);
    };
    try {
      const verdict = gate();
      if (verdict instanceof Promise) return verdict.then(judged, failed);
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
      client.state[AUDIT] = report.bind(undefined, client, 'stay', undefined) satisfies Report;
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
