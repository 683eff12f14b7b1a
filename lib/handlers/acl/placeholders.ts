import type { Dialect } from '../../names/dialects.js';
import { fillLevels } from '../../names/safe-levels.js';

const MAX_ADDED_LEVELS = 16;

type ValueOf = (placeholder: string) => string | undefined;

/**
 * Unlike a grant, a deny is filled even with a value that contains `/`, because dropping the rule would allow what it
 * forbids.
 */
function fillDeny(
  filter: string,
  placeholder: RegExp,
  valueOf: ValueOf,
  dialect: Dialect,
): string | undefined {
  const value = (name: string): string => valueOf(name) ?? '';
  if (filter.match(placeholder)?.some((name) => /^$|[+#]/.test(value(name)))) return undefined;
  const filled = filter.replace(placeholder, value);
  // Deep rules are slow to check, and the client chooses the value. So a deny that would get too deep is widened to
  // everything below the levels before the placeholder.
  const depthOf = (text: string): number => dialect.spell(text, 'subscribe').split('/').length;
  const isTooDeep = depthOf(filled) > depthOf(filter) + MAX_ADDED_LEVELS;
  return isTooDeep ? filter.slice(0, filter.search(placeholder)).replace(/[^/]*$/, '#') : filled;
}

/**
 * Fills a rule's placeholders, and returns the filter as the broker reads it. Undefined if a value is missing or
 * unsafe.
 */
export function fillRule(
  { filter, allow }: { readonly filter: string; readonly allow: boolean },
  placeholder: RegExp,
  valueOf: ValueOf,
  dialect: Dialect,
): string | undefined {
  const filled = (allow ? fillLevels : fillDeny)(filter, placeholder, valueOf, dialect);
  return filled === undefined ? undefined : dialect.spell(filled, 'subscribe');
}
