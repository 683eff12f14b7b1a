import type { X509Certificate } from 'node:crypto';

const NAME_KINDS = { DNS: 'dns', URI: 'uri', email: 'email' } as const;

type NameKind = (typeof NAME_KINDS)[keyof typeof NAME_KINDS];

/** An attribute that occurs several times is a list. */
type Subject = Partial<Record<'CN' | 'O' | 'OU', string | string[]>>;

/** What a certificate says about its holder. A field that it lacks is left out, and a list is then empty. */
export interface CertificateClaims extends Record<NameKind, string[]> {
  readonly [name: string]: unknown;
  readonly cn?: string | string[];
}

function subjectFields(certificate: X509Certificate): Subject {
  // Node leaves the subject out if it is empty.
  const { subject = {} } = certificate.toLegacyObject() as { subject?: Subject };
  return subject;
}

/** Undefined if the subject has no CN, or several. */
export function commonName(certificate: X509Certificate): string | undefined {
  const { CN } = subjectFields(certificate);
  return typeof CN === 'string' ? CN : undefined;
}

/** The DNS names, e-mail addresses and URIs among the subject's alternative names, in the certificate's order. */
export function alternativeNames({
  subjectAltName = '',
}: X509Certificate): { kind: NameKind; name: string }[] {
  // Node writes a value that holds a comma or a quote as a JSON string, with the comma escaped.
  return [...subjectAltName.matchAll(/(?:^|, )(DNS|email|URI):([^,]+)/g)].map(([, kind, value = '']) => ({
    kind: NAME_KINDS[kind as keyof typeof NAME_KINDS],
    name: value.startsWith('"') ? (JSON.parse(value) as string) : value,
  }));
}

export function certificateClaims(certificate: X509Certificate): CertificateClaims {
  const { CN: cn, O: o, OU: ou } = subjectFields(certificate);
  const names = alternativeNames(certificate);
  const namesOf = (wanted: NameKind): string[] =>
    names.filter(({ kind }) => kind === wanted).map(({ name }) => name);
  return {
    ...(cn && { cn }),
    ...(o && { o }),
    ...(ou && { ou }),
    serial: certificate.serialNumber,
    fingerprint: certificate.fingerprint256,
    dns: namesOf('dns'),
    uri: namesOf('uri'),
    email: namesOf('email'),
  };
}

/** The subject in the format of RFC 4514. Node leaves the field out if the subject is empty. */
export function subjectOf({ subject = '' }: { readonly subject?: string }): string {
  return subject.split('\n').reverse().join(',');
}
