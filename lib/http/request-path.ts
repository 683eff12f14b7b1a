// Normalizes a request's path, so that the gates and the target cannot interpret it differently.

export interface RequestPath {
  /** The decoded path, with no empty, `.` or `..` segment. The gates check this. */
  readonly path: string;
  /** The same path encoded again, with the original query. The target receives this. */
  readonly url: string;
}

/** Characters that a target might read as a separator, or decode a second time, and so see another path. */
const AMBIGUOUS = /[/\\;?\p{Cc}]|%[0-9a-f]{2}/iu;

/** Returns undefined for a request target that different servers could interpret differently. */
export function normalisePath(target: string): RequestPath | undefined {
  const [, raw, query = ''] = /^(\/[^?#]*)(\?[^#]*)?$/.exec(target) ?? [];
  if (raw === undefined) return undefined;
  const segments: string[] = [];
  for (const encoded of raw.split('/')) {
    const segment = decode(encoded);
    if (segment === undefined || AMBIGUOUS.test(segment)) return undefined;
    if (segment === '..') segments.pop();
    else if (segment !== '' && segment !== '.') segments.push(segment);
  }
  const end = segments.length > 0 && raw.endsWith('/') ? '/' : '';
  // The path becomes a topic, which cannot contain wildcards, so `+` and `#` stay percent-encoded.
  const path = `/${segments.join('/').replace(/[+#]/g, encodeURIComponent)}${end}`;
  return { path, url: `/${segments.map(encode).join('/')}${end}${query}` };
}

function decode(segment: string): string | undefined {
  try {
    return decodeURIComponent(segment);
  } catch {
    return undefined;
  }
}

/** Leaves the characters that RFC 3986 allows in a segment unencoded, because some routers match before they decode. */
function encode(segment: string): string {
  // A trailing colon is encoded, because http-proxy would turn `http:/` into `http://`.
  return segment.replace(/[^\w\-.~!$&'()*,=:@]|:$/gu, encodeURIComponent);
}
