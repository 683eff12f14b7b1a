// Mosquitto's two hashes. `$6$` is one SHA-512 of password and salt, not Unix crypt; `$7$` is PBKDF2-HMAC-SHA512.

import { pbkdf2, randomBytes, subtle, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';

const HASH_SIZE = 64;
/** The only salt size that Mosquitto 2.0 reads. */
const SALT_SIZE = 12;
/** About half a millisecond, so that a fleet of thousands can log in again within seconds. */
const ITERATIONS = 1000;

const BASE64 = '(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?';
const HASH = new RegExp(`^\\$(?:6|7\\$([1-9]\\d{0,6}))\\$(?!\\$)(${BASE64})\\$([A-Za-z0-9+/]{86}==)$`);

export function isPasswordHash(text: string): boolean {
  return HASH.test(text);
}

/** Both run on the thread pool. */
async function derive(password: Buffer, salt: Buffer, iterations: number | undefined): Promise<Buffer> {
  if (iterations !== undefined) return promisify(pbkdf2)(password, salt, iterations, HASH_SIZE, 'sha512');
  return Buffer.from(await subtle.digest('SHA-512', Buffer.concat([password, salt])));
}

export async function verifyPassword(password: Buffer, hash: string): Promise<boolean> {
  const [, iterations, salt, expected] = HASH.exec(hash) ?? [];
  if (salt === undefined || expected === undefined) return false;
  const actual = await derive(
    password,
    Buffer.from(salt, 'base64'),
    iterations ? Number(iterations) : undefined,
  );
  return timingSafeEqual(actual, Buffer.from(expected, 'base64'));
}

export async function hashPassword(password: Buffer): Promise<string> {
  const salt = randomBytes(SALT_SIZE);
  const hash = await derive(password, salt, ITERATIONS);
  return `$7$${ITERATIONS}$${salt.toString('base64')}$${hash.toString('base64')}`;
}
