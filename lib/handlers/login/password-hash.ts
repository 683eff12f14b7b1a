// The hashes of Mosquitto and of mosquitto-go-auth. `$6$` is one SHA-512 of password and salt, not Unix crypt.
// All others are PBKDF2.

import { pbkdf2, randomBytes, subtle, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { saltBytes } from './password-text.js';

const DIGEST_SIZES = { sha256: 32, sha512: 64 };
type Digest = keyof typeof DIGEST_SIZES;

/** The only salt size that Mosquitto 2.0 reads. */
const SALT_SIZE = 12;
/** About half a millisecond, so that a fleet of thousands can log in again within seconds. */
const ITERATIONS = 1000;
/** With a shorter key, wrong passwords would match too often. */
const MIN_KEY_SIZE = 16;

const BASE64 = '(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?';
const UNPADDED = '(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}(?:==)?|[A-Za-z0-9+/]{3}=?)?';
const COUNT = '(?<iterations>[1-9]\\d{0,6})';
const DIGEST = '(?<digest>sha256|sha512)';
/**
 * mosquitto-go-auth reads a salt as base64 or as plain text, depending on a setting. The line does not say which, so
 * both are tried.
 */
const anySalt = (encoded: string): string => `(?<text>(?<encoded>${encoded})|[^$]+)`;

const FORMS = [
  `\\$(?:6|7\\$${COUNT})\\$(?!\\$)(?<encoded>${BASE64})\\$(?<key>[A-Za-z0-9+/]{86}==)`,
  `\\$?PBKDF2\\$${DIGEST}\\$${COUNT}\\$${anySalt(BASE64)}\\$(?<key>${BASE64})`,
  `\\$?pbkdf2-${DIGEST}\\$(?:l=\\d+,)?i=${COUNT}(?:,l=\\d+)?\\$${anySalt(UNPADDED)}\\$(?<key>${UNPADDED})`,
].map((form) => new RegExp(`^${form}$`));

/** What it takes to check a password against a hash. */
interface HashCost {
  readonly digest: Digest;
  /** The rounds of that digest that a wrong password costs. */
  readonly rounds: number;
}

/** A valid hash whose salt and key are not decoded yet. */
interface EncodedHash extends HashCost {
  readonly iterations: number;
  readonly fields: Partial<Record<string, string>>;
}

export interface PasswordHash extends HashCost {
  /** As in the file. */
  readonly text: string;
  /** 0 for `$6$`. */
  readonly iterations: number;
  /** The salt, in each of the encodings that it may have. */
  readonly salts: readonly Buffer[];
  readonly key: Buffer;
}

/** Checks a hash without decoding it. Undefined if it is not a valid hash of a supported kind. */
export function validateHash(text: string): EncodedHash | undefined {
  let fields: EncodedHash['fields'] | undefined;
  for (const form of FORMS) fields ??= form.exec(text)?.groups;
  if (!fields) return undefined;
  const keySize = Buffer.byteLength(fields.key ?? '', 'base64');
  const statedSize = Number(/^\$?pbkdf2-\w+\$(?:i=\d+,)?l=(\d+)/.exec(text)?.[1] ?? keySize);
  if (keySize < MIN_KEY_SIZE || keySize !== statedSize) return undefined;
  const digest = fields.digest === 'sha256' ? 'sha256' : 'sha512';
  const iterations = Number(fields.iterations ?? 0);
  const salts = Number(fields.encoded !== undefined) + Number(fields.text !== undefined);
  const rounds = iterations * salts * Math.ceil(keySize / DIGEST_SIZES[digest]);
  return { digest, rounds, iterations, fields };
}

export function parseHash(text: string): PasswordHash | undefined {
  const encoded = validateHash(text);
  if (!encoded) return undefined;
  const { digest, rounds, iterations, fields } = encoded;
  const salts = [
    ...(fields.encoded === undefined ? [] : [Buffer.from(fields.encoded, 'base64')]),
    ...(fields.text === undefined ? [] : [saltBytes(fields.text)]),
  ];
  return { text, digest, rounds, iterations, salts, key: Buffer.from(fields.key ?? '', 'base64') };
}

/** This runs on the thread pool, as `subtle.digest` does, so that hashing never blocks the event loop. */
function deriveKey(
  password: Buffer,
  salt: Buffer,
  rounds: number,
  size: number,
  digest: Digest,
): Promise<Buffer> {
  return promisify(pbkdf2)(password, salt, rounds, size, digest);
}

export async function verifyPassword(password: Buffer, hash: PasswordHash): Promise<boolean> {
  const { digest, iterations, key } = hash;
  for (const salt of hash.salts) {
    const derived =
      iterations > 0
        ? await deriveKey(password, salt, iterations, key.length, digest)
        : Buffer.from(await subtle.digest('SHA-512', Buffer.concat([password, salt])));
    if (timingSafeEqual(derived, key)) return true;
  }
  return false;
}

/** Makes every refusal cost the same work, so that its time does not reveal which user names exist. */
export class RefusalCost {
  /** The rounds of the costliest hash of each digest. */
  private readonly maxRounds = new Map<Digest, number>();

  include({ digest, rounds }: HashCost): void {
    this.maxRounds.set(digest, Math.max(this.maxRounds.get(digest) ?? 0, rounds));
  }

  /** Does the work that is still missing after a password was checked against a hash that cost `spent`. */
  async padToMaximum(password: Buffer, spent: HashCost): Promise<void> {
    for (const [digest, maximum] of this.maxRounds) {
      const missing = maximum - (digest === spent.digest ? spent.rounds : 0);
      if (missing > 0) await deriveKey(password, Buffer.alloc(0), missing, DIGEST_SIZES[digest], digest);
    }
  }
}

export async function hashPassword(password: Buffer): Promise<string> {
  const salt = randomBytes(SALT_SIZE);
  const key = await deriveKey(password, salt, ITERATIONS, DIGEST_SIZES.sha512, 'sha512');
  return `$7$${ITERATIONS}$${salt.toString('base64')}$${key.toString('base64')}`;
}
