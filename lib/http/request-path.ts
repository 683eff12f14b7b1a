export interface RequestPath {
  /** Decoded, with no empty, `.` or `..` segment. This is what gates judge. */
  readonly path: string;
  /** The same path, encoded again, with the query as it came. This is what the target gets. */
  readonly url: string;
}

/** Characters that a target might read as a separator, or decode a second time, and so see another path. */
const AMBIGUOUS = /[/\\;?\p{Cc}]|%[0-9a-f]{2}/iu;

/** Returns undefined for a request target that servers do not all read alike. */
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
  // A topic cannot hold wildcards, so these two stay encoded.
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

/** Leaves what RFC 3986 allows in a segment as it is, since some routers match before they decode. */
function encode(segment: string): string {
  // http-proxy would turn `http:/` into `http://`.
  return segment.replace(/[^\w\-.~!$&'()*,=:@]|:$/gu, encodeURIComponent);
}
