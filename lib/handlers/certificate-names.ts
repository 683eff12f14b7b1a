import type { X509Certificate } from 'node:crypto';

/** Undefined if the subject has no CN, or several. */
export function commonName(certificate: X509Certificate): string | undefined {
  const subject = certificate.toLegacyObject().subject as { CN?: string | string[] } | undefined;
  return typeof subject?.CN === 'string' ? subject.CN : undefined;
}

/** The first DNS name, e-mail address or URI among the subject's alternative names. */
export function alternativeName({ subjectAltName = '' }: X509Certificate): string | undefined {
  // Node writes a value that holds a comma or a quote as a JSON string, with the comma escaped.
  const value = /(?:^|, )(?:DNS|email|URI):([^,]+)/.exec(subjectAltName)?.[1];
  return value?.startsWith('"') ? (JSON.parse(value) as string) : value;
}

/** The subject in the format of RFC 4514. Node leaves the field out if the subject is empty. */
export function subjectOf({ subject = '' }: { readonly subject?: string }): string {
  return subject.split('\n').reverse().join(',');
}
