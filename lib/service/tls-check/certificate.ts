// A certificate of a TLS file, and the checks that apply to it in any file. They follow OpenSSL's verification.

import { X509Certificate } from 'node:crypto';
import { type CertificateFields, certificateFields, KeyUsage, signatureHash } from '../../support/der.js';
import { pemBlocks } from '../../support/pem.js';
import { sanitizeNames } from '../../transport/tls-failures.js';

const DAY = 86_400_000;
const WARNING_TIME = 14 * DAY;
/** A certificate that lasts no longer than this is renewed automatically, as SPIFFE's are. */
const SHORT_LIFETIME = 2 * DAY;
const MIN_RSA_BITS = 2048;
const PURPOSE_IDS = { serverAuth: '1.3.6.1.5.5.7.3.1', clientAuth: '1.3.6.1.5.5.7.3.2' };

export type Purpose = keyof typeof PURPOSE_IDS;

/**
 * With an `error`, handshakes fail. With a `warning`, they fail for some peers or will fail soon. A `note` is about
 * something that the files cannot show, and only `mproxy check` prints it.
 */
type Severity = 'error' | 'warning' | 'note';

export interface Finding {
  readonly severity: Severity;
  /** Names the certificate, the problem and the fix. */
  readonly text: string;
  /** Whether it is about a leftover, and so is not logged again every day. */
  readonly isLeftover?: boolean;
}

/** In Unix milliseconds. */
export interface Validity {
  readonly validFrom: number;
  readonly validTo: number;
}

/** The state of one file at some time. */
export interface Examination {
  readonly findings: readonly Finding[];
  /** The certificates or revocation lists whose expiry matters. */
  readonly inUse: readonly Validity[];
}

export function formatTime(time: number): string {
  return new Date(time).toISOString().replace(/T(.{8}).*/, ' $1 UTC');
}

export function isCurrent({ validFrom, validTo }: Validity, now: number): boolean {
  return validFrom <= now && now <= validTo;
}

/** Whether it expired so long ago that anyone who still depended on it would have noticed. */
export function isLongExpired({ validTo }: Validity, now: number): boolean {
  return now - validTo > WARNING_TIME;
}

/** The last quarter of a lifetime, but at most two weeks. It suits whatever is renewed on a schedule. */
export function lastQuarter({ validFrom, validTo }: Validity): number {
  return Math.min(WARNING_TIME, (validTo - validFrom) / 4);
}

/** Reports `subject` if it is outside its validity, or expires within `warningTime` ms. */
export function dateFindings(
  subject: Validity & { readonly label: string; readonly warningTime: number },
  now: number,
  fix: string,
): Finding[] {
  const { label, validFrom, validTo, warningTime } = subject;
  if (now > validTo)
    return [{ severity: 'error', text: `${label} expired on ${formatTime(validTo)}; ${fix}` }];
  if (now < validFrom) {
    const text = `${label} is not valid until ${formatTime(validFrom)}; correct the clock of this machine or of the CA, or wait`;
    return [{ severity: 'error', text }];
  }
  if (validTo - now > warningTime) return [];
  return [{ severity: 'warning', text: `${label} expires on ${formatTime(validTo)}; ${fix}` }];
}

/** Names match whatever their case and spacing. Node leaves an empty name undefined. */
function comparable(name: string | undefined): string {
  return (name ?? '').toLowerCase().replace(/ +/g, ' ');
}

export class Certificate implements Validity {
  readonly validFrom: number;
  readonly validTo: number;
  readonly warningTime: number;
  /** How messages refer to it. */
  readonly label: string;
  readonly issuerName: string;
  readonly isSelfSigned: boolean;
  readonly fields: CertificateFields;
  /** Its issuers in the same file. A self-signed certificate has none. */
  issuers: readonly Certificate[] = [];
  /** The same for all certificates of one CA, such as before and after a renewal that kept the key. */
  readonly identity: string;
  private readonly subject: string;
  private readonly issuer: string;

  /** `position` counts from 1, and is given if the file has several certificates. */
  constructor(
    readonly x509: X509Certificate,
    position?: number,
  ) {
    this.subject = comparable(x509.subject);
    this.issuer = comparable(x509.issuer);
    this.validFrom = Date.parse(x509.validFrom);
    this.validTo = Date.parse(x509.validTo);
    this.warningTime = this.validTo - this.validFrom <= SHORT_LIFETIME ? lastQuarter(this) : WARNING_TIME;
    const name = sanitizeNames(x509.subject || x509.subjectAltName);
    this.label = position === undefined ? `the certificate "${name}"` : `certificate ${position}, "${name}",`;
    this.issuerName = `"${sanitizeNames(x509.issuer)}"`;
    this.fields = certificateFields(x509.raw);
    this.identity = this.subject + this.fields.publicKey;
    this.isSelfSigned = this.isIssuedBy(this);
  }

  static allIn(pem: string): Certificate[] {
    const certificates = pemBlocks(pem, 'CERTIFICATE').map(
      (block, index, all) =>
        new Certificate(new X509Certificate(block), all.length > 1 ? index + 1 : undefined),
    );
    for (const certificate of certificates.filter(({ isSelfSigned }) => !isSelfSigned))
      certificate.issuers = certificates.filter((other) => certificate.isIssuedBy(other));
    return certificates;
  }

  /** OpenSSL also accepts the roots that were made before the Basic Constraints extension became usual. */
  get isCa(): boolean {
    const { hasBasicConstraints, hasExtensions, keyUsage } = this.fields;
    if (hasBasicConstraints || !this.isSelfSigned) return this.x509.ca;
    return !hasExtensions || (keyUsage !== undefined && this.allows(KeyUsage.keyCertSign));
  }

  /** Whether its key may be used in any of these `KeyUsage` ways. */
  allows(usages: number): boolean {
    return ((this.fields.keyUsage ?? usages) & usages) !== 0;
  }

  isIssuedBy(other: Certificate): boolean {
    if (this.issuer !== other.subject) return false;
    // `checkIssued` compares key ids, which is enough for a root. It fails if the root may not sign certificates.
    return (other === this && this.x509.checkIssued(this.x509)) || this.x509.verify(other.x509.publicKey);
  }

  /** This certificate, followed by its issuers in the file. Like OpenSSL, it prefers a current issuer. */
  chain(now: number): Certificate[] {
    const chain: Certificate[] = [this];
    for (;;) {
      const issuers = chain.at(-1)?.issuers.filter((issuer) => !chain.includes(issuer)) ?? [];
      const current = issuers.filter((issuer) => isCurrent(issuer, now));
      const next = current.find(({ isSelfSigned }) => isSelfSigned) ?? current[0] ?? issuers[0];
      if (!next) return chain;
      chain.push(next);
    }
  }

  /** The Extended Key Usage of a CA limits every certificate below it, so this applies to CAs too. */
  purposeFindings(purpose: Purpose): Finding[] {
    // Node calls the Extended Key Usage `keyUsage`, and leaves it undefined if the certificate has none.
    const purposes = this.x509.keyUsage as readonly string[] | undefined;
    if (!purposes || purposes.includes(PURPOSE_IDS[purpose])) return [];
    const text = `${this.label} has an extended key usage without ${purpose}; have it issued again with ${purpose}`;
    return [{ severity: 'error', text }];
  }

  /** Checks it as the issuer of a chain that has `below` intermediate CAs under it. */
  issuerFindings(below: number): Finding[] {
    const { label } = this;
    if (!this.isCa) {
      const text = `${label} signed another certificate, but is not a CA; have it issued again with basicConstraints=CA:TRUE and the key usage keyCertSign`;
      return [{ severity: 'error', text }];
    }
    if (below <= this.fields.maxPathLength) return [];
    const text = `${label} allows ${this.fields.maxPathLength} intermediate CAs below it, and the chain has ${below}; use a shorter chain, or have it issued again with a higher pathlen`;
    return [{ severity: 'error', text }];
  }

  strengthFindings(): Finding[] {
    const bits = this.x509.publicKey.asymmetricKeyDetails?.modulusLength ?? Infinity;
    // Nobody verifies the signature of a root.
    const hash = this.isSelfSigned ? undefined : signatureHash(this.x509.raw);
    const isWeakHash = hash === 'sha1' || hash === 'md5';
    if (!isWeakHash && bits >= MIN_RSA_BITS) return [];
    const weakness = isWeakHash ? `is signed with ${hash.toUpperCase()}` : `has a key of only ${bits} bits`;
    const text = `${this.label} ${weakness}, which current TLS libraries refuse; replace it with one that has SHA-256 and a key of ${MIN_RSA_BITS} bits or more`;
    return [{ severity: 'warning', text }];
  }
}

export function asWarnings(findings: readonly Finding[]): Finding[] {
  return findings.map(({ text }) => ({ severity: 'warning', text }));
}

export function hasError(findings: readonly Finding[]): boolean {
  return findings.some(({ severity }) => severity === 'error');
}
