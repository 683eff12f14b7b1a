import { createPublicKey, createSecretKey, type KeyObject } from 'node:crypto';

/** A key, and the only algorithms that a token may name for it. */
export interface PinnedKey {
  readonly key: KeyObject;
  readonly algorithms: string[];
}

const ALGORITHMS: Record<string, string[]> = {
  rsa: ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  prime256v1: ['ES256'],
  secp384r1: ['ES384'],
  secp521r1: ['ES512'],
  ed25519: ['EdDSA', 'Ed25519'],
};

export const PUBLIC_KEY_ALGORITHMS = Object.values(ALGORITHMS).flat();

export function secretKey(secret: string, isBase64 = false): PinnedKey {
  // If a public key were used as an HMAC secret, anyone who knows it could sign tokens.
  if (secret.includes('-----BEGIN'))
    throw new Error('the JWT secret is a PEM key; give it as the public key');
  if (secret === '') throw new Error('the JWT secret is empty');
  if (isBase64 && !/^[\w+/-]{2,}={0,2}$/.test(secret.replace(/\s/g, '')))
    throw new Error('the JWT secret is not base64');
  return {
    key: createSecretKey(Buffer.from(secret, isBase64 ? 'base64' : 'utf8')),
    algorithms: ['HS256', 'HS384', 'HS512'],
  };
}

export function publicKey(pem: string, source: string): PinnedKey {
  let key: KeyObject;
  try {
    // Env files often hold PEM text on one line, with `\n` for each line break.
    key = createPublicKey(pem.replaceAll('\\n', '\n'));
  } catch {
    throw new Error(`${source}: expected a public key or a certificate, as PEM`);
  }
  const { namedCurve, modulusLength = Infinity } = key.asymmetricKeyDetails ?? {};
  const algorithms = ALGORITHMS[namedCurve ?? key.asymmetricKeyType ?? ''];
  if (algorithms && modulusLength >= 2048) return { key, algorithms };
  throw new Error(
    `${source}: expected an RSA key of 2048 bits or more, a P-256, P-384 or P-521 key, or an Ed25519 key`,
  );
}
