/** The mask has a fixed length, so that it does not reveal the length of the secret. */
export const MASK = '********';

/** The ways in which a base64url-encoded JSON object can begin. */
const HEADER_START = /ey[JA]|ew[o0k]/;
/** The shortest header, `{"alg":"none"}`, has 19 characters. */
const TOKEN = /^[\w-]{19,}\.[\w-]*\./;

const QUERY = /\?[^ ]*/g;
const QUERY_PARAMETER = /([?&])([^?&=]*)="?[^"&]+/g;
/**
 * AWS IoT lets each user choose the name of the parameter that holds a token, so all are masked but these, which the
 * SDKs of AWS and Azure add.
 */
const HARMLESS_PARAMETER =
  /^(?:\$\w+|api-version|DeviceClientType|ClientVersion|model-id|SDK|Version|Platform|x-amz-customauthorizer-name)$/i;
/** Outside a query, only a name that suggests a secret has its value masked. */
const NAMED_SECRET =
  /((?:token|signature|\bsig|secret|password|passwd|\bpwd|(?:api|access)[_-]?key)=)"?[^ "&]+/gi;
const AFTER_SCHEME = /((?:Bearer|FlespiToken) )[^ "]{16,}/gi;
const SECRET_NAME = /token|secret|pass|pwd|auth(?!or$)|cred|cookie|jwt|bearer|signature|\bsig\b|key|session/i;

/** Whether the name of a user property suggests that its value is a credential. */
export function isSecretName(name: string): boolean {
  return SECRET_NAME.test(name);
}

function maskQuery(query: string): string {
  return query.replace(QUERY_PARAMETER, (parameter, separator: string, name: string) =>
    HARMLESS_PARAMETER.test(name) ? parameter : `${separator}${name}=${MASK}`,
  );
}

function maskParameters(text: string): string {
  return text.includes('=') ? text.replace(QUERY, maskQuery).replace(NAMED_SECRET, `$1${MASK}`) : text;
}

function maskJwts(text: string): string {
  if (!HEADER_START.test(text)) return text;
  // Matching one word at a time keeps the cost linear in the length of the text, which a device controls.
  return text.replace(/[\w.-]+/g, (word) => {
    for (let at = 0, part; at < word.length; at += part.length + 1) {
      const dot = word.indexOf('.', at);
      part = word.slice(at, dot === -1 ? undefined : dot);
      const start = part.search(HEADER_START);
      if (start !== -1 && TOKEN.test(word.slice(at + start))) return word.slice(0, at + start) + MASK;
    }
    return word;
  });
}

/**
 * Masks the credentials that some devices send in their user name: a JWT, the values of a query such as
 * `dev?token=…`, and a token after `Bearer`.
 */
export function maskTokens<Text extends string | undefined>(text: Text): Text | string {
  return text === undefined ? text : maskParameters(maskJwts(text)).replace(AFTER_SCHEME, `$1${MASK}`);
}
