import { execFileSync } from 'node:child_process';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './files.js';

const NEW_KEY = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes'];
const CA_CONFIG =
  '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=2\ncrlnumber=number\n';

const named = (names) => (names ? ['-addext', `subjectAltName=${names}`] : []);

function certificate(stem, subject, args) {
  const certFile = `${stem}.crt`;
  const keyFile = `${stem}.key`;
  const output = ['-out', certFile, '-keyout', keyFile];
  execFileSync('openssl', ['req', '-x509', '-subj', subject, ...output, ...args], { stdio: 'pipe' });
  chmodSync(keyFile, 0o644);
  return { certFile, keyFile, cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
}

/** A certificate authority made with the system's openssl. Certificates are `{ cert, key, certFile, keyFile }`. */
export function createAuthority(t, name = 'test-ca') {
  const folder = tempFolder(t);
  const openssl = (...args) => execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' });
  let serial = 0;
  const create = (subject, ...args) =>
    certificate(join(folder, `${serial++}`), subject, [...NEW_KEY, '-days', '2', ...args]);
  const root = create(`/CN=${name}`);
  for (const [file, content] of Object.entries({ config: CA_CONFIG, index: '', number: '01' }))
    writeFileSync(join(folder, file), content);
  const ca = (...args) =>
    openssl('ca', '-config', 'config', '-cert', root.certFile, '-keyfile', root.keyFile, ...args);

  return {
    ...root,
    issue(subject = '/CN=localhost', names = 'DNS:localhost,IP:127.0.0.1') {
      const issuer = ['-CA', root.certFile, '-CAkey', root.keyFile];
      return create(subject, ...issuer, '-addext', 'basicConstraints=CA:FALSE', ...named(names));
    },
    /** Adds these certificates to the revoked ones, and returns the whole CRL. */
    revoke(...certificates) {
      for (const { certFile } of certificates) ca('-revoke', certFile);
      return ca('-gencrl').toString();
    },
  };
}

/** The settings that serve TLS with this certificate. */
export function servingTls({ certFile, keyFile }) {
  return { CLIENT_TLS: true, SERVER_CERT: certFile, SERVER_KEY: keyFile };
}

/** A self-signed certificate like an embedded device's: RSA, and with no host name unless `names` gives some. */
export function selfSigned(t, subject = '/CN=device', keyKind = 'rsa:2048', names = undefined) {
  return certificate(join(tempFolder(t), 'own'), subject, ['-newkey', keyKind, '-nodes', ...named(names)]);
}
