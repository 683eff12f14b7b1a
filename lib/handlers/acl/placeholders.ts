const MAX_ADDED_LEVELS = 16;

/**
 * Fills each match of `placeholder` in a rule's filter, or returns undefined if the rule cannot serve this identity.
 * A value that is missing or holds a wildcard never can, and one with a `/` could reach into another's topics, so
 * only denies take it.
 */
export function fillRule(
  rule: { readonly filter: string; readonly allow: boolean },
  placeholder: RegExp,
  valueOf: (placeholder: string) => string | undefined,
): string | undefined {
  const unfit = rule.allow ? /^$|[+#/]/ : /^$|[+#]/;
  const value = (name: string): string => valueOf(name) ?? '';
  if (rule.filter.match(placeholder)?.some((name) => unfit.test(value(name)))) return undefined;
  const filled = rule.filter.replace(placeholder, value);
  // With `%u/#` or `$%u/#`, a name must not choose one of the `$` trees, which no wildcard reaches.
  const choosesTree = filled.startsWith('$') && [0, 1].includes(rule.filter.search(placeholder));
  if (rule.allow && choosesTree) return undefined;
  // A client must not choose how deep a rule is, so such a deny takes in all below the levels before it.
  const isTooDeep = filled.split('/').length > rule.filter.split('/').length + MAX_ADDED_LEVELS;
  return isTooDeep ? rule.filter.slice(0, rule.filter.search(placeholder)).replace(/[^/]*$/, '#') : filled;
}
