import type { Client, Gate, Handler, Verdict } from '../api.js';
import { boundHooks } from '../hooks/handler-check.js';
import { isThenable } from '../hooks/observer-list.js';

/**
 * The same stack, but a publish passes only if a gate returns `true` for it. A handler that was written for
 * devices, and returns nothing for topics that it does not know, then opens no API by its silence.
 */
export function withExplicitGrant(handlers: readonly Handler[]): Handler[] {
  const granted = new WeakSet<Client>();
  const noting = (handler: Handler): Handler => ({
    ...boundHooks(handler),
    authPublish(client, message): Gate {
      const note = (verdict: Verdict): Verdict => {
        if (verdict === true) granted.add(client);
        return verdict;
      };
      const verdict = handler.authPublish?.(client, message);
      return isThenable(verdict) ? verdict.then(note) : note(verdict);
    },
  });
  return [
    ...handlers.map(noting),
    {
      name: 'http-front',
      authPublish: (client) => granted.has(client) || { deny: 'no handler returned true for it' },
    },
  ];
}
