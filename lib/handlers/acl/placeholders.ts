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
  return rule.filter.replace(placeholder, value);
}
