import { createSecureContext } from 'node:tls';
import type { FileReader } from './file-snapshot.js';

/** Advice on converting a key, certificate or CRL from DER or PKCS#12 to PEM. Undefined for any other file. */
function derAdvice(bytes: Buffer, path: string): string | undefined {
  const [tag, length = 0] = bytes;
  const body = bytes.toString('hex', length < 0x80 ? 2 : 2 + (length & 0x7f), 9);
  // DER starts with a SEQUENCE (0x30). In a key, its first item is an INTEGER version (02 01), which is 3 for PKCS#12.
  // A certificate or CRL is recognized by its long-form length.
  if (tag !== 0x30 || !(body.startsWith('0201') || (length >= 0x80 && length <= 0x84))) return undefined;
  if (body.startsWith('020103'))
    return `it is PKCS#12; convert it with: openssl pkcs12 -in ${path} -nodes -out out.pem`;
  const command = body.startsWith('0201') ? 'pkey' : /\.crl$/i.test(path) ? 'crl' : 'x509';
  return `it is DER; convert it with: openssl ${command} -inform der -in ${path} -out out.pem`;
}

/** The text of a file that should be PEM. */
export function readPem(files: FileReader, path: string): string {
  const advice = derAdvice(files.bytes(path), path);
  if (advice !== undefined) throw new Error(`${path}: ${advice}`);
  return files.text(path);
}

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
