// Certificate chains and CRLs with any dates and extensions, made with the system's openssl.

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { generateKeyPairSync } from 'node:crypto';
import { tempFolder } from './files.js';

export const DAY = 86_400_000;

const CA = ['basicConstraints=critical,CA:TRUE', 'keyUsage=keyCertSign,cRLSign'];
const LEAF = ['basicConstraints=CA:FALSE', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
const CONFIG = `[ca]
default_ca=own
[own]
database=index
serial=serial
new_certs_dir=.
default_md=default
unique_subject=no
policy=any
[any]
`;

/** A time this many days from now, as openssl takes it. */
const inDays = (days) => new Date(Date.now() + days * DAY).toISOString().replace(/[-:T]|\.\d+/g, '');

/**
 * Certificates are `{ cert, key, certFile, keyFile }`. In the options, `from` and `to` are days from now, `key` is a
 * key to reuse, and each of `extensions` replaces the default one of its name.
 */
export function createPki(t) {
  const folder = tempFolder(t);
  let count = 0;
  const save = (content) => {
    const path = join(folder, `file-${count++}.pem`);
    writeFileSync(path, content);
    return path;
  };
  const openssl = (...args) =>
    execFileSync('openssl', args, { cwd: folder, stdio: 'pipe', encoding: 'utf8' });
  const signAs = (issuer, ...args) =>
    openssl(
      'ca',
      '-batch',
      '-config',
      'config',
      '-keyfile',
      issuer.keyFile,
      ...(issuer.certFile ? ['-cert', issuer.certFile] : ['-selfsign']),
      ...args,
    );
  const clearIndex = () => writeFileSync(join(folder, 'index'), '');
  writeFileSync(join(folder, 'config'), CONFIG);
  writeFileSync(join(folder, 'serial'), '1000');
  clearIndex();

  function issue(subject, issuer, defaults, { from = -100, to = 100, extensions = [], key, hash } = {}) {
    key ??= generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({
      type: 'pkcs8',
      format: 'pem',
    });
    const keyFile = save(key);
    const request = save(openssl('req', '-new', '-utf8', '-key', keyFile, '-subj', subject));
    const byName = new Map([...defaults, ...extensions].map((line) => [line.split('=')[0], line]));
    const lines = [...byName.values()].filter((line) => line.includes('='));
    const cert = signAs(
      issuer ?? { keyFile },
      ...['-in', request, '-notext', '-preserveDN', '-extfile', save(lines.join('\n'))],
      ...['-startdate', inDays(from), '-enddate', inDays(to), ...(hash ? ['-md', hash] : [])],
    );
    return { cert, key, keyFile, certFile: save(cert) };
  }

  return {
    /** A root, or with an issuer an intermediate CA. */
    ca: (name, issuer, options) => issue(`/CN=${name}`, issuer, CA, options),
    leaf: (subject, issuer, options) => issue(subject, issuer, LEAF, options),
    crl(issuer, { from = -1, to = 100, revoked = [] } = {}) {
      clearIndex();
      for (const { certFile } of revoked) signAs(issuer, '-revoke', certFile);
      return signAs(issuer, '-gencrl', '-crl_lastupdate', inDays(from), '-crl_nextupdate', inDays(to));
    },
    /** Saves certificates and CRLs in one file, and returns its path. */
    file: (...items) => save(items.map((item) => item.cert ?? item).join('')),
  };
}
