// The TLS versions and ciphers for one listener or broker. They are set on its own context, so that relaxing them
// affects no other connection.

import { constants } from 'node:crypto';
import { createSecureContext, DEFAULT_CIPHERS, type SecureContextOptions } from 'node:tls';
import type { TlsMaterial } from './target.js';

/** Node applies the terms that match this to TLS 1.3, and all other terms in a cipher list to older versions. */
const TLS_13_SUITE = /^!?TLS_/;
/** Always excluded: ciphers with no authentication or no encryption. */
const ALWAYS_EXCLUDED = ['!aNULL', '!eNULL'];
/** Those exclusions do not apply to TLS 1.3. Its suites with this prefix authenticate but do not encrypt. */
const UNENCRYPTED_SUITES = 'TLS_SHA';

export function allowsOldTls({ minVersion }: TlsMaterial): boolean {
  return minVersion === 'TLSv1' || minVersion === 'TLSv1.1';
}

/** Adds the OpenSSL options that the material's TLS version and ciphers need in order to work. */
export function contextOptions(material: TlsMaterial): SecureContextOptions {
  const isOld = allowsOldTls(material);
  if (!isOld && material.ciphers === undefined) return material;
  const terms = (material.ciphers ?? DEFAULT_CIPHERS).split(':');
  const unencrypted = terms.find((term) => term.startsWith(UNENCRYPTED_SUITES));
  if (unencrypted !== undefined) throw new Error(`the cipher ${unencrypted} does not encrypt`);
  if (terms.every((term) => TLS_13_SUITE.test(term))) return material;
  // TLS 1.0 and 1.1 sign with MD5 and SHA-1, which only security level 0 allows.
  const level = isOld && !material.ciphers?.includes('@SECLEVEL') ? ['@SECLEVEL=0'] : [];
  return {
    // DHE ciphers are silently left out without it.
    dhparam: 'auto',
    // Brokers that old do not support secure renegotiation.
    ...(isOld && { secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT }),
    ...material,
    ciphers: [...terms, ...level, ...ALWAYS_EXCLUDED].join(':'),
  };
}

/** Converts an IANA cipher name, such as `TLS_RSA_WITH_AES_128_CBC_SHA`, to OpenSSL's name. */
function openSslName(term: string): string {
  if (!term.includes('_WITH_')) return term;
  return term
    .replace(/TLS_(?:RSA_WITH_)?|WITH_|CBC_|(?<=POLY1305)_SHA256/g, '')
    .replace('3DES_EDE', 'DES_CBC3')
    .replace(/(AES|ARIA|CAMELLIA|CCM)_(?=\d)/g, '$1')
    .replaceAll('_', '-');
}

function selectsCiphers(terms: string[]): boolean {
  try {
    createSecureContext(contextOptions({ ciphers: terms.join(':') }));
    return true;
  } catch {
    return false;
  }
}

/**
 * Validates a cipher list and returns it in OpenSSL's format. OpenSSL skips unknown names, so each is tested on its
 * own.
 */
export function parseCiphers(text: string): string {
  const terms = text.split(/[\s:,]+/).flatMap((term) => openSslName(term) || []);
  // A list that only excludes ciphers or sets the level starts from DEFAULT. TLS 1.3 suites count as a separate
  // list.
  const older = terms.filter((term) => !term.startsWith('TLS_'));
  const isOnlySuites = older.length === 0 && terms.length > 0;
  if (!isOnlySuites && !older.some((term) => /^\w/.test(term))) terms.unshift('DEFAULT');
  const unknown = terms.find((term) => /^\w/.test(term) && !selectsCiphers([term]));
  if (unknown !== undefined)
    throw new Error(`expected ciphers that Node has and that verify and encrypt, which ${unknown} is not`);
  if (!selectsCiphers(terms))
    throw new Error('expected a list that leaves some cipher, such as DEFAULT:@SECLEVEL=0');
  // From OpenSSL 3.2 on, CCM8 ciphers load at any security level, but are only negotiated at level 0.
  const isStrict = !/^3\.[01]\./.test(process.versions.openssl);
  if (isStrict && terms.some((term) => /^\w.*CCM_?8/.test(term)) && !terms.includes('@SECLEVEL=0'))
    throw new Error('expected :@SECLEVEL=0 at the end of a list with CCM8, whose tag is short');
  return terms.join(':');
}
