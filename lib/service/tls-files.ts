// Loads, validates and watches the certificates and keys, both for the TLS listeners and for connections to the broker.

import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { TlsMaterial } from '../api.js';
import { readSecret } from '../config/environment.js';
import { PREFIX, type Settings } from '../config/settings.js';
import { describeError } from '../support/errors.js';
import type { FileReader } from '../support/file-snapshot.js';
import { pemBlocks, readPem, revocationLists } from '../support/pem.js';
import { Problems } from '../support/problems.js';
import { Reloading, type ReloadOptions } from '../support/reloading.js';
import { contextOptions } from '../transport/tls-policy.js';
import { targetTlsPolicy } from './target.js';
import type { LoadedTls } from './tls-check/tls-check.js';

export { TlsCheck } from './tls-check/tls-check.js';

type FileSetting =
  'SERVER_CERT' | 'SERVER_KEY' | 'CA_CERTS' | 'CRL_FILE' | 'TARGET_CERT' | 'TARGET_KEY' | 'TARGET_CA';
/** Which setting holds the path of each kind of file. */
type FileSettings = Partial<Record<'cert' | 'key' | 'ca' | 'crl', FileSetting>>;

// Each certificate is parsed here, because OpenSSL silently skips those that it cannot read in a CA file.
function checkedCertificates(pem: string): string {
  for (const block of pemBlocks(pem, 'CERTIFICATE')) new X509Certificate(block);
  return pem;
}

/** Validates a private key, and returns it as unencrypted PEM. The decrypted key is kept only in memory. */
function privateKey(
  pem: string,
  settings: Settings,
  key: FileSetting | undefined,
  reader: FileReader,
): string {
  if (!pem.includes('ENCRYPTED')) {
    pemBlocks(pem, 'PRIVATE KEY');
    createPrivateKey(pem);
    return pem;
  }
  const name = key === 'TARGET_KEY' ? 'TARGET_KEY_PASSPHRASE' : 'SERVER_KEY_PASSPHRASE';
  const file = settings.secretFiles[name];
  const passphrase = file === undefined ? settings[name] : readSecret(file, reader);
  if (passphrase === undefined) throw new Error(`the key is encrypted; set ${PREFIX}${name}`);
  try {
    return createPrivateKey({ key: pem, passphrase }).export({ type: 'pkcs8', format: 'pem' }).toString();
  } catch {
    throw new Error(`${PREFIX}${name} does not open the key`);
  }
}

function checkKeyPair(cert: string, key: string, files: FileSettings): void {
  const keyObject = createPrivateKey(key);
  const index = pemBlocks(cert, 'CERTIFICATE').findIndex((block) =>
    new X509Certificate(block).checkPrivateKey(keyObject),
  );
  if (index === 0) return;
  const advice =
    index === -1
      ? ''
      : `, since that file is out of order: move certificate ${index + 1} to the top, and put each certificate directly before its issuer`;
  throw new Error(`${PREFIX}${files.key ?? ''} is not the key of ${PREFIX}${files.cert ?? ''}${advice}`);
}

function load(settings: Settings, files: FileSettings, policy: TlsMaterial, reader: FileReader): LoadedTls {
  const read = <Value>(name: FileSetting | undefined, check: (pem: string) => Value): Value | undefined => {
    const path = name && settings[name];
    if (path === undefined) return undefined;
    // If a key was pasted in place of its path, the usual error would quote the key in the log.
    if (path.includes('-----'))
      throw new Error(`${PREFIX}${name ?? ''}: expected the path of a file, not its content`);
    let pem: string | undefined;
    try {
      return check((pem = readPem(reader, path)));
    } catch (error) {
      throw new Error(
        `${PREFIX}${name ?? ''}: ${pem === undefined ? '' : `${path}: `}${describeError(error)}`,
        { cause: error },
      );
    }
  };
  const problems = new Problems();
  const material = {
    ...policy,
    cert: problems.attempt(() => read(files.cert, checkedCertificates)),
    key: problems.attempt(() => read(files.key, (pem) => privateKey(pem, settings, files.key, reader))),
    ca: problems.attempt(() => read(files.ca, checkedCertificates)),
    crl: problems.attempt(() => read(files.crl, revocationLists)),
  };
  problems.throwIfAny();
  const { cert, key } = material;
  if (cert && key) checkKeyPair(cert, key, files);
  try {
    createSecureContext(contextOptions(material));
  } catch (error) {
    if (!/key too small|md too weak/.test(describeError(error))) throw error;
    const ciphers = files.cert === 'TARGET_CERT' ? 'TARGET_TLS_CIPHERS' : 'TLS_CIPHERS';
    throw new Error(
      `${PREFIX}${files.cert ?? ''}: its key or signature is too weak; make a new one, or set ${PREFIX}${ciphers}=DEFAULT:@SECLEVEL=0`,
      { cause: error },
    );
  }
  // In audit-only mode a revoked certificate must be logged but accepted. The TLS handshake can only refuse it, so the
  // CRL is left to the revocation handler.
  return { ...material, crl: settings.AUDIT_ONLY ? undefined : material.crl, revocationLists: material.crl };
}

function watch(
  settings: Settings,
  files: FileSettings,
  policy: TlsMaterial,
  options: ReloadOptions,
): Reloading<LoadedTls> | undefined {
  if (Object.values(files).every((name) => settings[name] === undefined)) return undefined;
  return new Reloading((reader) => load(settings, files, policy, reader), options, 'tls');
}

export function serverTls(settings: Settings, options: ReloadOptions): Reloading<LoadedTls> | undefined {
  const files: FileSettings = { cert: 'SERVER_CERT', key: 'SERVER_KEY', ca: 'CA_CERTS', crl: 'CRL_FILE' };
  const policy = { minVersion: settings.TLS_MIN_VERSION, ciphers: settings.TLS_CIPHERS };
  return settings.CLIENT_TLS ? watch(settings, files, policy, options) : undefined;
}

export function targetTls(settings: Settings, options: ReloadOptions): Reloading<LoadedTls> | undefined {
  const files: FileSettings = { cert: 'TARGET_CERT', key: 'TARGET_KEY', ca: 'TARGET_CA' };
  return watch(settings, files, targetTlsPolicy(settings), options);
}
