import type { Claims } from '../../lib/policy/claims.js';
import { parseJson } from '../../lib/support/json.js';

type Fields = Record<string, unknown>;

/** A value that is valid JSON is read as JSON, so that a claim can be a list, a number or a boolean. */
function parseValue(text: string): unknown {
  const value = parseJson(text);
  return value === undefined ? text : value;
}

function setNested(fields: Fields, [key = '', ...rest]: string[], value: unknown): void {
  if (rest.length === 0) {
    fields[key] = value;
    return;
  }
  const inner = Object.assign(Object.create(null) as Fields, fields[key]);
  fields[key] = inner;
  setNested(inner, rest, value);
}

/** Builds claims from `--claim PATH=VALUE` flags. A path that is given several times becomes a list. */
export function claimsFromFlags(flags: readonly string[]): Claims {
  const values = new Map<string, unknown[]>();
  for (const flag of flags) {
    const [, path, text = ''] = /^([^=]+)=(.*)$/s.exec(flag) ?? [];
    if (path === undefined) throw new Error('--claim: expected PATH=VALUE');
    values.set(path, [...(values.get(path) ?? []), parseValue(text)]);
  }
  const claims = Object.create(null) as Fields;
  for (const [path, list] of values) {
    const value = list.length === 1 ? list[0] : list;
    // A dot may separate two keys or be part of one, and a CEL expression can read the claim either way.
    claims[path] = value;
    setNested(claims, path.split('.'), value);
  }
  return claims;
}
