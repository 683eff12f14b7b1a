import type { Peer, Verdict } from '../../api.js';
import { type Check, Enforcement } from '../../policy/enforcement.js';
import { describeError } from '../../support/errors.js';
import { readPem, revocationLists } from '../../support/pem.js';
import { type Reloadable, Reloading, type ReloadOptions } from '../../support/reloading.js';
import { Rechecker } from '../../policy/rechecker.js';
import { issuerAndSerial, RevocationList } from '../../support/der.js';

const REVOKED = 'its certificate is revoked';

function load(text: string, path: string): { issuer: string; serials: Set<string> }[] {
  try {
    return revocationLists(text).map((pem) => {
      const list = new RevocationList(pem);
      return { issuer: list.issuer, serials: list.serials() };
    });
  } catch (error) {
    throw new Error(`${path}: ${describeError(error)}`, { cause: error });
  }
}

/**
 * Refuses the certificates that a PEM file of CRLs revokes, and disconnects their clients when the file changes. A
 * listener's `tls.crl` checks more (signatures, dates and the whole chain), but only during the TLS handshake.
 */
export function revocationList(options: ReloadOptions & { readonly path: string }): Check & Reloadable {
  const file = new Reloading((files) => load(readPem(files, options.path), options.path), options, 'crl');
  const enforcement = new Enforcement();
  const isRevoked = ({ certificate }: Peer): boolean => {
    if (!certificate) return false;
    const { issuer, serial } = issuerAndSerial(certificate.raw);
    return file.current.some((list) => list.issuer === issuer && list.serials.has(serial));
  };
  const rechecker = new Rechecker([file], (recheck) => {
    if (isRevoked(recheck.client)) recheck.evict(enforcement, REVOKED);
  });

  return {
    internals: { enforcement },
    name: 'revocation-list',
    authConnect(client): Verdict {
      rechecker.watch(client);
      return !isRevoked(client) || { deny: REVOKED };
    },
    connect: rechecker.connected.bind(rechecker),
    disconnect: rechecker.disconnected.bind(rechecker),
    reload: file.reload.bind(file),
  };
}
