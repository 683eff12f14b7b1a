import { isPasswordHash } from './password-hash.js';

/** The user and hash on a line of a password file; undefined for a comment or a blank line. */
export function splitPasswordLine(line: string): { user: string; hash: string } | undefined {
  const text = line.trim();
  if (text === '' || text.startsWith('#')) return undefined;
  const [user = '', ...rest] = text.split(':');
  return { user: user.trim(), hash: rest.join(':').trim() };
}

function faultOf(user: string, hash: string): string | undefined {
  if (user === '' || hash === '') return 'expected user:hash';
  if (isPasswordHash(hash)) return undefined;
  if (/^\$[67]\$/.test(hash))
    return "the hash is cut short, has text after it, or is Unix crypt's and not Mosquitto's";
  return 'expected a $6$ or $7$ hash, not plain text or another kind; set the password with mproxy passwd';
}

/** Each user's hash. Errors name the line but quote none of it, since any part may be a password. */
export function parsePasswords(text: string, path: string): Map<string, string> {
  const hashes = new Map<string, string>();
  const lines = text.split('\n').map(splitPasswordLine);
  for (const [index, line] of lines.entries()) {
    if (!line) continue;
    const { user, hash } = line;
    let fault = faultOf(user, hash);
    if ((hashes.get(user) ?? hash) !== hash) {
      fault ??= `this user has another password on line ${lines.findIndex((other) => other?.user === user) + 1}`;
    }
    if (fault) throw new Error(`${path}:${index + 1}: ${fault}`);
    hashes.set(user, hash);
  }
  return hashes;
}
