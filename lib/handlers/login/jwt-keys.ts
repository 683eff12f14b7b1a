import { createPublicKey, createSecretKey, type KeyObject, X509Certificate } from 'node:crypto';
import { describeError } from '../../support/errors.js';
import { pemBlocks } from '../../support/pem.js';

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

/** The PEM blocks that hold a key. Anything else, such as `EC PARAMETERS`, is left out. */
function keyBlocks(pem: string): string[] {
  return pem
    .split(/(?=-----BEGIN )/)
    .filter((block) => /^-----BEGIN [A-Z\d ]*(?:KEY|CERTIFICATE)-/.test(block));
}

/** Leaves out the CAs of a certificate's chain, because their keys are not meant to sign tokens. */
function withoutChains(blocks: readonly string[]): string[] {
  let issued: X509Certificate | undefined;
  return blocks.filter((block) => {
    if (!/^-----BEGIN [A-Z\d ]*CERTIFICATE/.test(block)) return true;
    const certificate = new X509Certificate(block);
    const isInChain = issued !== undefined && (certificate.ca || issued.verify(certificate.publicKey));
    if (!certificate.verify(certificate.publicKey)) issued = certificate;
    return !isInChain;
  });
}

function pinned(key: KeyObject, source: string): PinnedKey {
  const { namedCurve, modulusLength = Infinity } = key.asymmetricKeyDetails ?? {};
  const algorithms = ALGORITHMS[namedCurve ?? key.asymmetricKeyType ?? ''];
  if (algorithms && modulusLength >= 2048) return { key, algorithms };
  throw new Error(
    `${source}: expected an RSA key of 2048 bits or more, a P-256, P-384 or P-521 key, or an Ed25519 key`,
  );
}

/** Reads every key in PEM text. Throws if there is none, or if any of them is unusable. */
export function publicKeys(pem: string, source: string): PinnedKey[] {
  const problem = `${source}: expected a public key or a certificate, as PEM`;
  let keys: KeyObject[];
  try {
    // Env files often hold PEM text on one line, with `\n` for each line break.
    const blocks = keyBlocks(pem.replaceAll('\\n', '\n')).map((block) => block.replace(/-----,/, '-----'));
    keys = withoutChains(blocks).map((block) => createPublicKey(block));
  } catch {
    throw new Error(problem);
  }
  if (keys.length === 0) throw new Error(problem);
  return keys.map((key, index) => pinned(key, keys.length > 1 ? `${source}, key ${index + 1}` : source));
}

/** Validates the CAs of an issuer's server. OpenSSL would silently skip a certificate that it cannot read. */
export function authorities(pem: string, path: string): string {
  try {
    for (const block of pemBlocks(pem, 'CERTIFICATE')) new X509Certificate(block);
    return pem;
  } catch (error) {
    throw new Error(`${path}: ${describeError(error)}`, { cause: error });
  }
}
