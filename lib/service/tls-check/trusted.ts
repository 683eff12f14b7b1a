// Checks a file of CAs, and the revocation lists that go with it, as OpenSSL will use them to verify a peer.

import { issuerAndSerial, KeyUsage, RevocationList } from '../../support/der.js';
import { sanitizeNames } from '../../transport/tls-failures.js';
import {
  asWarnings,
  type Certificate,
  dateFindings,
  type Examination,
  type Finding,
  hasError,
  isCurrent,
  isLongExpired,
  lastQuarter,
  type Purpose,
  type Validity,
} from './certificate.js';

/** What the checks need of a revocation list. Its entries are not kept, since they can take many megabytes. */
export interface ListSummary extends Validity {
  readonly label: string;
  readonly warningTime: number;
  readonly issuer: string;
  /** The CAs of the CA file that have its issuer's name, and those of them whose key signed it. */
  readonly named: readonly Certificate[];
  readonly signers: readonly Certificate[];
  /** The certificates of the CA file that it revokes. */
  readonly revoked: readonly Certificate[];
}

export function summarizeList(pem: string, cas: readonly Certificate[]): ListSummary {
  const list = new RevocationList(pem);
  const { issuer, validFrom, validTo } = list;
  const named = cas.filter(({ fields }) => fields.subject === issuer);
  return {
    label: `the CRL of "${sanitizeNames(named[0]?.x509.subject ?? list.issuerValues().join('\n'))}"`,
    warningTime: lastQuarter(list),
    issuer,
    validFrom,
    validTo,
    named,
    signers: named.filter(({ x509 }) => list.isSignedBy(x509.publicKey) !== false),
    revoked: cas.filter(({ x509 }) => {
      const own = issuerAndSerial(x509.raw);
      return own.issuer === issuer && list.lists(own.serial);
    }),
  };
}

function rootFindings({ label, issuerName, isSelfSigned, issuers }: Certificate): Finding[] {
  if (isSelfSigned || issuers.length > 0) return [];
  const text = `${label} is not a root, and its issuer ${issuerName} is not in the file; add every CA above it, up to the root`;
  return [{ severity: 'error', text }];
}

/** For each certificate that issued another in the file, the most intermediate CAs that a chain has below it. */
function depthsOf(chains: readonly Certificate[][]): Map<Certificate, number> {
  const depths = new Map<Certificate, number>();
  for (const [bottom, ...issuers] of chains) {
    for (const [index, issuer] of issuers.entries())
      depths.set(issuer, Math.max(depths.get(issuer) ?? 0, bottom?.isCa ? index + 1 : index));
  }
  return depths;
}

/** Leaves out each certificate that a renewal in the same file has replaced. OpenSSL then uses the renewal. */
function withoutRenewed(cas: readonly Certificate[], isUsable: (ca: Certificate) => boolean): Certificate[] {
  const lastExpiry = new Map<string, number>();
  for (const { identity, validTo } of cas.filter(isUsable))
    lastExpiry.set(identity, Math.max(validTo, lastExpiry.get(identity) ?? -Infinity));
  return cas.filter((ca) => {
    const expiry = lastExpiry.get(ca.identity);
    return expiry === undefined || (isUsable(ca) && ca.validTo === expiry);
  });
}

/** `purpose` is that of the peers' certificates. */
export function examineTrusted(cas: readonly Certificate[], purpose: Purpose, now: number): Examination {
  const chains = cas.map((certificate) => certificate.chain(now));
  const depths = depthsOf(chains);
  const findingsOf = (ca: Certificate): Finding[] => {
    const depth = depths.get(ca);
    return [
      ...dateFindings(ca, now, "replace it with the CA's current certificate, or remove it"),
      ...ca.purposeFindings(purpose),
      ...(depth === undefined ? [] : ca.issuerFindings(depth)),
      ...rootFindings(ca),
    ];
  };
  const latest = withoutRenewed(cas, (ca) => !hasError(findingsOf(ca)));
  // Peers' certificates come from the CAs at the bottom of the file's chains. If one of those works, some can connect.
  const issuers = new Set(cas.flatMap((ca) => (ca.isCa ? ca.issuers : [])).map(({ identity }) => identity));
  const isSomeChainUsable = chains.some(
    (chain) => !issuers.has(chain[0]?.identity ?? '') && !hasError(chain.flatMap(findingsOf)),
  );
  const isLeftover = (ca: Certificate): boolean => isSomeChainUsable && isLongExpired(ca, now);
  const findings = latest.flatMap((ca) =>
    isSomeChainUsable
      ? asWarnings(findingsOf(ca)).map((finding) => ({ ...finding, isLeftover: isLeftover(ca) }))
      : findingsOf(ca),
  );
  if (purpose === 'clientAuth' && cas.every(({ isCa, isSelfSigned }) => isSelfSigned && !isCa)) {
    findings.push({
      severity: 'warning',
      text: `${cas[0]?.label ?? ''} is not a CA, so it admits only a client that has this very certificate; use the CA that signed the clients' certificates, which needs basicConstraints=CA:TRUE`,
    });
  }
  return { findings, inUse: latest.filter((ca) => !isLeftover(ca)) };
}

/** With a CRL file, OpenSSL needs a current list from every CA of a client's chain, the root included. */
function missingListFindings(ca: Certificate, lists: readonly ListSummary[]): Finding[] {
  const name = `the CA "${sanitizeNames(ca.x509.subject)}"`;
  const error = (text: string): Finding[] => [{ severity: 'error', text }];
  if (!ca.allows(KeyUsage.cRLSign))
    return error(
      `${name} has a key usage without cRLSign, so its CRL is not accepted; have it issued again with cRLSign`,
    );
  if (lists.some(({ signers }) => signers.includes(ca))) return [];
  if (lists.some(({ named }) => named.includes(ca)))
    return error(`the CRL of ${name} was signed with another key; add the CRL that this CA signed`);
  return error(`${name} has no CRL, so every client below it is refused; add its CRL, even if that is empty`);
}

export function examineLists(
  lists: readonly ListSummary[],
  cas: readonly Certificate[],
  now: number,
): Examination {
  // OpenSSL picks a current list if an issuer has several.
  const isSuperseded = (list: ListSummary): boolean =>
    lists.some(
      (other) =>
        other.issuer === list.issuer &&
        other.signers[0] === list.signers[0] &&
        isCurrent(other, now) &&
        (other.validTo > list.validTo || !isCurrent(list, now)),
    );
  // The clients of an expired CA are refused whatever its list says.
  const isOfExpiredCa = ({ signers }: ListSummary): boolean =>
    signers.length > 0 && signers.every(({ validTo }) => validTo < now);
  const inUse = lists.filter((list) => !isSuperseded(list) && !isOfExpiredCa(list));
  const findings = [
    ...inUse.flatMap((list) => {
      // A list whose CA is not in the file may be that of an intermediate CA which the clients send.
      const orRemove = list.signers.length > 0 ? '' : ', or remove it if no client uses that CA';
      return dateFindings(list, now, `get a new one from that CA${orRemove}`);
    }),
    ...cas.filter((ca) => ca.isCa && isCurrent(ca, now)).flatMap((ca) => missingListFindings(ca, lists)),
    ...inUse.flatMap(({ label, revoked }) =>
      revoked.map((ca): Finding => ({
        severity: cas.some((other) => !other.isSelfSigned && !revoked.includes(other)) ? 'warning' : 'error',
        text: `${label} revokes the CA "${sanitizeNames(ca.x509.subject)}", so every client below it is refused; give them certificates from another CA, and remove this one from the CA file`,
      })),
    ),
  ];
  return { findings, inUse };
}
