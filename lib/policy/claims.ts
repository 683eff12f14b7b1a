// Reads the claims that a login has verified.

import { isJsonObject } from '../support/json.js';

export type Claims = Readonly<Record<string, unknown>>;

/** OAuth 2 puts several values into one of these claims, separated by spaces. */
const SPACE_SEPARATED = new Set(['scope', 'scp']);

/**
 * The claim at a path such as `realm_access.roles`, or undefined. A key may contain dots itself, as `kubernetes.io`
 * does, so the longest key that leads to a value is used.
 */
export function claimAt(claims: unknown, path: string): unknown {
  if (!isJsonObject(claims)) return undefined;
  if (Object.hasOwn(claims, path)) return claims[path];
  for (let dot = path.lastIndexOf('.'); dot > 0; dot = path.lastIndexOf('.', dot - 1)) {
    const key = path.slice(0, dot);
    const found = Object.hasOwn(claims, key) ? claimAt(claims[key], path.slice(dot + 1)) : undefined;
    if (found !== undefined) return found;
  }
  return undefined;
}

/** Larger integers are left out, because JSON rounds them and different ids would become the same. */
function asText(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  return Number.isSafeInteger(value) ? String(value) : undefined;
}

/**
 * A claim as a list of texts: the items of a list, or its single value. An item is undefined if it is neither a string
 * nor an integer. The list is empty if the claim is missing.
 */
export function claimValues(claims: Claims, path: string): (string | undefined)[] {
  const claim = claimAt(claims, path) ?? [];
  if (typeof claim === 'string' && SPACE_SEPARATED.has(path)) return claim.split(' ').filter(Boolean);
  return Array.isArray(claim) ? claim.map(asText) : [asText(claim)];
}

/** The roles that the claims at these paths name. */
export function rolesIn(claims: Claims, paths: readonly string[]): string[] {
  const names = paths.flatMap((path) => claimValues(claims, path));
  return [...new Set(names.filter((name): name is string => Boolean(name)))];
}
