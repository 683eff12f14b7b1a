import { randomBytes } from 'node:crypto';
import { detached } from '../../support/detached.js';
import type { Lines } from '../../support/lines.js';
import type { Steps } from '../../support/steps.js';
import { parseHash, type PasswordHash, RefusalCost, validateHash, verifyPassword } from './password-hash.js';
import { decodePasswordLines } from './password-text.js';

/** The user and hash on a line of a password file; undefined for a comment or a blank line. */
export function splitPasswordLine(line: string): { user: string; hash: string } | undefined {
  const text = line.trim();
  if (text === '' || text.startsWith('#')) return undefined;
  const colon = text.indexOf(':');
  if (colon === -1) return { user: text, hash: '' };
  return { user: text.slice(0, colon).trim(), hash: text.slice(colon + 1).trim() };
}

/** Hashes that other programs write. Warnings use these names and never quote the line, which may hold a password. */
const OTHER_KINDS: [RegExp, string][] = [
  [/^\$argon2(?:id|i|d)\$/, 'Argon2'],
  [/^\$2[abxy]?\$\d\d\$/, 'bcrypt'],
  [/^\$(?:1|5|y|gy|apr1)\$|^\$6\$(?:rounds=\d+\$)?[./\w]{1,16}\$[./\w]{86}$/, 'Unix crypt'],
  [/^\{[A-Z\d-]+\}./, 'LDAP-style'],
  [/^\$?PBKDF2\$(?!sha(?:256|512)\$)\w+\$\d+\$/, 'PBKDF2 with neither SHA-256 nor SHA-512'],
  [/^\$(?![67]\$)[\w-]+\$[^$]+\$[^$]/, 'unknown'],
];
const MAX_WARNINGS = 10;

function describeBadHash(hash: string): string {
  if (/^\$[67]\$/.test(hash)) return 'the hash is cut short, or has text after it';
  if (/^PBKDF2\$|^pbkdf2-sha\d+\$/.test(hash))
    return 'the hash is cut short, has text after it, or has a key of under 16 bytes';
  return 'expected a $6$, $7$ or PBKDF2$ hash, not plain text; set the password with mproxy passwd';
}

function hashOnLine(lines: Lines, number: number): string {
  return splitPasswordLine(lines.at(number))?.hash ?? '';
}

/** The users of a password file. Only a line number is kept for each, and its hash is decoded when it logs in. */
export class Passwords {
  constructor(
    private readonly lines: Lines,
    private readonly lineOfUser: ReadonlyMap<string, number>,
    private readonly refusalCost: RefusalCost,
  ) {}

  has(user: string): boolean {
    return this.lineOfUser.has(user);
  }

  /** The user's hash as the file has it. It is a copy, so keeping it does not keep the file's text in memory. */
  hashOf(user: string): string | undefined {
    const number = this.lineOfUser.get(user);
    return number === undefined ? undefined : detached(hashOnLine(this.lines, number));
  }

  /** Resolves to the user's hash, if the password matches it. */
  async verify(user: string, password: Buffer): Promise<PasswordHash | undefined> {
    // An unknown user takes the same steps, with the first user's hash and a random key that no password matches.
    const isKnown = this.has(user);
    const [firstUser = ''] = this.lineOfUser.keys();
    const hash = parseHash(this.hashOf(isKnown ? user : firstUser) ?? '');
    if (!hash) return undefined;
    const randomKey = randomBytes(hash.key.length);
    if (await verifyPassword(password, { ...hash, key: isKnown ? hash.key : randomKey }))
      return isKnown ? hash : undefined;
    await this.refusalCost.padToMaximum(password, hash);
    return undefined;
  }
}

/**
 * Reads a password file. Users whose hash is of another kind are left out, and `warn` is told of them. Errors name the
 * line but quote none of it, since any part may be a password.
 */
export function* parsePasswords(
  bytes: Buffer,
  path: string,
  warn?: (message: string) => void,
): Steps<Passwords> {
  const lines = yield* decodePasswordLines(bytes, path);
  const usable = new Map<string, number>();
  const unusable = new Map<string, number>();
  const refusalCost = new RefusalCost();
  let warnings = 0;
  yield* lines.forEach((text, number) => {
    const line = splitPasswordLine(text);
    if (!line) return;
    const { user, hash } = line;
    if (user === '' || hash === '') throw new Error(`${path}:${number}: expected user:hash`);
    const cost = validateHash(hash);
    if (cost) {
      refusalCost.include(cost);
    } else {
      const kind = OTHER_KINDS.find(([pattern]) => pattern.test(hash))?.[1];
      if (!kind) throw new Error(`${path}:${number}: ${describeBadHash(hash)}`);
      if (warnings++ < MAX_WARNINGS)
        warn?.(
          `${path}:${number}: this user cannot log in, since the hash's kind is ${kind}; set it with mproxy passwd`,
        );
    }
    const first = usable.get(user) ?? unusable.get(user);
    if (first === undefined) (cost ? usable : unusable).set(user, number);
    else if (hashOnLine(lines, first) !== hash)
      throw new Error(`${path}:${number}: this user has another password on line ${first}`);
  });
  return new Passwords(lines, usable, refusalCost);
}
