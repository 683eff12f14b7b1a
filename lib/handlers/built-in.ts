import type { Handler } from '../api.js';
import { payloadHooks } from '../hooks/hook-table.js';

const SEE_PAYLOADS = payloadHooks();

/**
 * Marks a handler as built in. Its `needsPayload` and `needsDefects` describe only its own hooks, and must not apply
 * to hooks that a user adds. So they are made non-enumerable, and `{ ...builtIn, authPublish }` does not copy them. If
 * a hook that can read payloads is replaced on the handler itself, `needsPayload` becomes true.
 */
export function asBuiltIn<BuiltIn extends Handler>(handler: BuiltIn): BuiltIn {
  const original = { ...handler };
  if (handler.needsDefects) Object.defineProperty(handler, 'needsDefects', { enumerable: false });
  return Object.defineProperty(handler, 'needsPayload', {
    enumerable: false,
    get(this: Handler): Handler['needsPayload'] {
      return SEE_PAYLOADS.some((hook) => this[hook] !== original[hook]) || original.needsPayload;
    },
  });
}
