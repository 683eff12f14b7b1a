import type { Handler } from '../api.js';
import { payloadHooks } from '../hooks/hook-table.js';

const SEE_PAYLOADS = payloadHooks();

/**
 * A built-in's `needsPayload` speaks for its own hooks alone. Someone's `{ ...builtIn, authPublish }` may read payloads,
 * so a copy does not take it along, and it lapses once such a hook is replaced.
 */
export function withOwnNeeds<BuiltIn extends Handler>(handler: BuiltIn): BuiltIn {
  const original = { ...handler };
  // Nor may a copy's own hooks be handed packets that they never asked for.
  if (handler.needsDefects) Object.defineProperty(handler, 'needsDefects', { enumerable: false });
  return Object.defineProperty(handler, 'needsPayload', {
    enumerable: false,
    get(this: Handler): Handler['needsPayload'] {
      return SEE_PAYLOADS.some((hook) => this[hook] !== original[hook]) || original.needsPayload;
    },
  });
}
