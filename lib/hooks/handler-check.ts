// Validates the shape of a handler when it is registered, and copies handlers for code that wraps their hooks.

import { distance } from 'fastest-levenshtein';
import type { Handler } from './handler.js';
import { GATE_NAMES, HOOK_NAMES, isGateName, isHookName } from './hook-table.js';

/**
 * Copies a handler into a plain object, with its hooks bound to the original, so that the caller can replace single
 * hooks. Spreading the handler would lose the methods of a class instance.
 */
export function boundHooks(handler: Handler): Handler {
  const members = handler as Partial<Record<string, () => unknown>>;
  const hooks = [...HOOK_NAMES, 'needsPayload']
    .filter((hook) => typeof members[hook] === 'function')
    .map((hook) => [hook, members[hook]?.bind(handler)]);
  return {
    name: handler.name,
    needsPayload: handler.needsPayload,
    needsDefects: handler.needsDefects,
    ...(Object.fromEntries(hooks) as Handler),
  };
}

/** The names of an object's properties, including those that it inherits from its class. */
function memberNames(handler: object): string[] {
  const parent = Object.getPrototypeOf(handler) as object | null;
  const inherited = parent === null || parent === Object.prototype ? [] : memberNames(parent);
  return [...Object.getOwnPropertyNames(handler), ...inherited];
}

/**
 * Returns the hook that `member` was probably meant to be: it is a misspelling of that hook, or another library's
 * name for it, such as `authorizePublish`.
 */
function intendedHook(member: string): string | undefined {
  const normalized = member
    .replace(/^on(?=[A-Z])/, '')
    .toLowerCase()
    .replace(/[_-]/g, '')
    .replace(/^auth(?:ori[sz]e|enticate)(?=.)/, 'auth');
  // `intercept` is left out, because a valid handler may have a helper method with a similar name, such as
  // `intercepts`.
  const ranked = HOOK_NAMES.filter((hook) => hook !== 'intercept').map((hook) => ({
    hook,
    edits: distance(normalized, hook.toLowerCase()),
  }));
  return ranked
    .sort((a, b) => a.edits - b.edits)
    .find(({ hook, edits }) => edits <= (isGateName(hook) ? 2 : 1))?.hook;
}

/**
 * Throws unless `candidate` is a valid handler. A misspelled hook is an error, because a misspelled gate would never
 * run and everything would be allowed.
 */
export function checkHandler(candidate: unknown, name: string): asserts candidate is Handler {
  if (typeof candidate !== 'object' || candidate === null) throw new Error(`${name} is not a handler object`);
  const members = candidate as Record<string, unknown>;
  for (const member of memberNames(candidate)) {
    const isFunction = typeof members[member] === 'function';
    if (isHookName(member)) {
      if (!isFunction) throw new Error(`${name}: ${member} is not a function`);
    } else if (isFunction) {
      const hook = intendedHook(member);
      if (hook === undefined) continue;
      const gate = GATE_NAMES.find((gateName) => gateName.toLowerCase() === `auth${hook}`);
      const hint = gate ? ` It only observes, and ${gate} can deny.` : '';
      throw new Error(`${name}: ${member} is not a hook; did you mean ${hook}?${hint}`);
    }
  }
  if (!['undefined', 'boolean', 'function'].includes(typeof members.needsPayload))
    throw new Error(`${name}: needsPayload is neither true, false nor a function`);
  if (!HOOK_NAMES.some((hook) => hook in members))
    throw new Error(`${name} has no hook; expected one of ${HOOK_NAMES.join(', ')}`);
}
