import { isPasswordHash } from './password-hash.js';

/** The user and hash on a line of a password file; undefined for a comment or a blank line. */
export function splitPasswordLine(line: string): { user: string; hash: string } | undefined {
  const text = line.trim();
  if (text === '' || text.startsWith('#')) return undefined;
  const [user = '', ...rest] = text.split(':');
  return { user: user.trim(), hash: rest.join(':').trim() };
}

/** Hashes that other programs write. A kind is named from here, never from the line, which may hold a password. */
const OTHER_KINDS: [RegExp, string][] = [
  [/^\$argon2(?:id|i|d)\$/, 'Argon2'],
  [/^\$2[abxy]?\$\d\d\$/, 'bcrypt'],
  [/^\$(?:1|5|y|gy|apr1)\$|^\$6\$(?:rounds=\d+\$)?[./\w]{1,16}\$[./\w]{86}$/, 'Unix crypt'],
  [/^\{[A-Z\d-]+\}./, 'LDAP-style'],
  [/^\$(?![67]\$)[\w-]+\$[^$]+\$[^$]/, 'unknown'],
];
const MAX_WARNINGS = 10;

function faultOf(user: string, hash: string): string | undefined {
  if (user === '' || hash === '') return 'expected user:hash';
  if (isPasswordHash(hash)) return undefined;
  if (/^\$[67]\$/.test(hash)) return 'the hash is cut short, or has text after it';
  return 'expected a $6$ or $7$ hash, not plain text; set the password with mproxy passwd';
}

/**
 * Each user's hash, less those of another kind, which `warn` is told of. Errors name the line but quote none of it,
 * since any part may be a password.
 */
export function parsePasswords(
  text: string,
  path: string,
  warn?: (message: string) => void,
): Map<string, string> {
  const hashes = new Map<string, string>();
  let warnings = 0;
  const lines = text.split('\n').map(splitPasswordLine);
  for (const [index, line] of lines.entries()) {
    if (!line) continue;
    const { user, hash } = line;
    const kind = user && OTHER_KINDS.find(([pattern]) => pattern.test(hash))?.[1];
    let fault = kind ? undefined : faultOf(user, hash);
    if ((hashes.get(user) ?? hash) !== hash) {
      fault ??= `this user has another password on line ${lines.findIndex((other) => other?.user === user) + 1}`;
    }
    if (fault) throw new Error(`${path}:${index + 1}: ${fault}`);
    if (kind && warnings++ < MAX_WARNINGS)
      warn?.(
        `${path}:${index + 1}: this user cannot log in, since the hash's kind is ${kind}; set it with mproxy passwd`,
      );
    hashes.set(user, hash);
  }
  if (warnings > 0) for (const [user, hash] of hashes) if (!isPasswordHash(hash)) hashes.delete(user);
  return hashes;
}
