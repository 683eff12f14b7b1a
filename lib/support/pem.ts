import { createSecureContext } from 'node:tls';

/** The PEM blocks whose label ends in `label`. Throws if there is none, or if one is cut short. */
export function pemBlocks(text: string, label: string): string[] {
  const blocks =
    text.match(new RegExp(`-----BEGIN [A-Z ]*${label}-----[^-]+-----END [A-Z ]*${label}-----`, 'g')) ?? [];
  const markers = text.split(`${label}-----`).length - 1;
  if (markers !== 2 * blocks.length) throw new Error(`a PEM ${label} block is cut short`);
  if (blocks.length === 0) throw new Error(`expected a PEM ${label} block`);
  return blocks;
}

/** The CRLs in PEM text. Throws unless OpenSSL can read each of them. */
export function revocationLists(text: string): string[] {
  const crl = pemBlocks(text, 'X509 CRL');
  createSecureContext({ crl });
  return crl;
}
