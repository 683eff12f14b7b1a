import type { Dialect } from '../../names/dialects.js';
import { fillLevels } from '../../names/levels.js';

const MAX_ADDED_LEVELS = 16;

type ValueOf = (placeholder: string) => string | undefined;

/** A deny takes even a name that spans levels, since to drop it would open what it closes. */
function fillDeny(
  filter: string,
  placeholder: RegExp,
  valueOf: ValueOf,
  dialect: Dialect,
): string | undefined {
  const value = (name: string): string => valueOf(name) ?? '';
  if (filter.match(placeholder)?.some((name) => /^$|[+#]/.test(value(name)))) return undefined;
  const filled = filter.replace(placeholder, value);
  // A client must not choose how deep a rule is, so such a deny takes in all below the levels before it.
  const depthOf = (text: string): number => dialect.spell(text, 'subscribe').split('/').length;
  const isTooDeep = depthOf(filled) > depthOf(filter) + MAX_ADDED_LEVELS;
  return isTooDeep ? filter.slice(0, filter.search(placeholder)).replace(/[^/]*$/, '#') : filled;
}

/** A rule's filter for one identity, as the broker reads it, or undefined if the rule cannot serve that identity. */
export function fillRule(
  { filter, allow }: { readonly filter: string; readonly allow: boolean },
  placeholder: RegExp,
  valueOf: ValueOf,
  dialect: Dialect,
): string | undefined {
  const filled = (allow ? fillLevels : fillDeny)(filter, placeholder, valueOf, dialect);
  return filled === undefined ? undefined : dialect.spell(filled, 'subscribe');
}
