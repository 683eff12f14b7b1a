// Checks the certificate that the proxy presents, to its clients or to the broker, as that peer will verify it.

import { KeyUsage } from '../../support/der.js';
import { asWarnings, type Certificate, dateFindings, type Finding, type Purpose } from './certificate.js';

const PEERS = { serverAuth: 'clients', clientAuth: 'brokers' };
/** OpenSSL requires one of these key usages. */
const USAGES = {
  serverAuth: KeyUsage.digitalSignature | KeyUsage.keyEncipherment | KeyUsage.keyAgreement,
  clientAuth: KeyUsage.digitalSignature | KeyUsage.keyAgreement,
};

export interface OwnChain {
  /** The certificates of the file, in order. */
  readonly sent: readonly Certificate[];
  /** The certificates of the CA file on the same side. */
  readonly trusted: readonly Certificate[];
  readonly purpose: Purpose;
}

function leafFindings(leaf: Certificate, purpose: Purpose): Finding[] {
  const { label, x509 } = leaf;
  const findings: Finding[] = [];
  if (!leaf.allows(KeyUsage.digitalSignature)) {
    findings.push({
      severity: leaf.allows(USAGES[purpose]) ? 'warning' : 'error',
      text: `${label} has a key usage without digitalSignature; have it issued again with digitalSignature`,
    });
  }
  if (purpose === 'serverAuth' && !/(?:^|, )(?:DNS|IP Address):/.test(x509.subjectAltName ?? '')) {
    findings.push({
      severity: 'warning',
      text: `${label} has no DNS name or IP address as a subject alternative name, so browsers and Go clients refuse it; have it issued again with the names that clients connect to`,
    });
  }
  return findings;
}

/** OpenSSL sorts a chain and skips extra certificates, but many embedded TLS libraries do not. */
function orderFindings(sent: readonly Certificate[], chain: readonly Certificate[]): Finding[] {
  const strays = sent.filter((certificate) => !chain.includes(certificate));
  const findings = strays.map(({ label }): Finding => ({
    severity: 'warning',
    text: `${label} is not part of the first certificate's chain, which strict TLS libraries refuse; remove it, or add the CA that links the two`,
  }));
  const used = sent.filter((certificate) => chain.includes(certificate));
  const misplaced = used.find((certificate, index) => certificate !== chain[index]);
  if (misplaced) {
    findings.push({
      severity: 'warning',
      text: `${misplaced.label} is out of order, which strict TLS libraries refuse; put each certificate directly before its issuer`,
    });
  }
  return findings;
}

/** A chain may leave out its root. Whether a missing issuer is a root can often not be seen from the files. */
function completenessFindings(top: Certificate, { sent, trusted, purpose }: OwnChain): Finding[] {
  if (top.isSelfSigned) return [];
  const issuers = trusted.filter((other) => top.isIssuedBy(other));
  // If the file has only one certificate, OpenSSL completes the chain from the CA file.
  if (issuers.some(({ isSelfSigned }) => isSelfSigned || sent.length === 1)) return [];
  const missing = `${top.label} was issued by ${top.issuerName}, which is not in the file`;
  const peers = PEERS[purpose];
  if (issuers.length > 0) {
    const text = `${missing}, so ${peers} that trust only the root refuse it; append that intermediate CA`;
    return [{ severity: 'warning', text }];
  }
  // Public CAs never sign with a root directly, and they say where the intermediate can be downloaded.
  const url = sent.length === 1 && /^CA Issuers - URI:([!-~]{1,200})$/m.exec(top.x509.infoAccess ?? '')?.[1];
  if (url) {
    const text = `${missing}, so the chain is probably incomplete; use the full chain, such as fullchain.pem, or append the certificate from ${url}`;
    return [{ severity: 'warning', text }];
  }
  const text = `${missing}; that is correct for a root CA, but append an intermediate CA, or ${peers} that trust only the root refuse the chain`;
  return [{ severity: 'note', text }];
}

export function ownChainFindings(own: OwnChain, now: number): Finding[] {
  const { sent, purpose } = own;
  const [leaf] = sent;
  if (!leaf) return [];
  const chain = leaf.chain(now);
  const top = chain.at(-1) ?? leaf;
  return [
    ...chain.flatMap((certificate, depth) => {
      const fix = depth === 0 ? 'renew it' : "replace it with the CA's current certificate";
      const dates = dateFindings(certificate, now, fix);
      // It may be a root that an older root has cross-signed. A peer that trusts the newer one ignores it.
      const mayBeIgnored = depth > 1 && certificate === top && !top.isSelfSigned;
      return [
        ...(mayBeIgnored ? asWarnings(dates) : dates),
        ...certificate.purposeFindings(purpose),
        ...(depth === 0 ? leafFindings(leaf, purpose) : certificate.issuerFindings(depth - 1)),
      ];
    }),
    ...orderFindings(sent, chain),
    ...completenessFindings(top, own),
  ];
}
