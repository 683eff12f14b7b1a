import type { Client, Gate, Handler, Verdict } from '../api.js';
import { boundHooks } from '../hooks/handler-check.js';
import { isThenable } from '../hooks/observer-list.js';

/**
 * Wraps the handlers so that a publish is allowed only if one of their `authPublish` gates returns `true`. Normally a
 * gate also allows a publish by returning nothing, so a handler that was written for devices, and ignores topics that
 * it does not know, would open the whole HTTP API.
 */
export function withExplicitGrant(handlers: readonly Handler[]): Handler[] {
  const granted = new WeakSet<Client>();
  const recordingGrants = (handler: Handler): Handler => ({
    ...boundHooks(handler),
    authPublish(client, message): Gate {
      const recordGrant = (verdict: Verdict): Verdict => {
        if (verdict === true) granted.add(client);
        return verdict;
      };
      const verdict = handler.authPublish?.(client, message);
      return isThenable(verdict) ? verdict.then(recordGrant) : recordGrant(verdict);
    },
  });
  return [
    ...handlers.map(recordingGrants),
    {
      name: 'http-front',
      authPublish: (client) => granted.has(client) || { deny: 'no handler returned true for it' },
    },
  ];
}
