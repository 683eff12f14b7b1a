// A minimal DER reader, for certificates and revocation lists that OpenSSL has already validated. It reads what Node
// does not expose. ASN.1 libraries block the event loop for seconds on a long revocation list.

import { type KeyObject, verify } from 'node:crypto';

const Tag = {
  integer: 0x02,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  version: 0xa0,
  extensions: 0xa3,
};

/** Object identifiers, as the hex of their content. */
const Extension = { keyUsage: '551d0f', basicConstraints: '551d13' };
const SIGNATURE_HASHES: Partial<Record<string, string | null>> = {
  '2a864886f70d010104': 'md5',
  '2a864886f70d010105': 'sha1',
  '2a864886f70d01010b': 'sha256',
  '2a864886f70d01010c': 'sha384',
  '2a864886f70d01010d': 'sha512',
  '2a8648ce3d0401': 'sha1',
  '2a8648ce3d040302': 'sha256',
  '2a8648ce3d040303': 'sha384',
  '2a8648ce3d040304': 'sha512',
  // Ed25519 and Ed448 have no separate hash.
  '2b6570': null,
  '2b6571': null,
};

/** The bits of the first byte of the Key Usage extension. */
export const KeyUsage = {
  digitalSignature: 0x80,
  keyEncipherment: 0x20,
  keyAgreement: 0x08,
  keyCertSign: 0x04,
  cRLSign: 0x02,
};

interface Element {
  readonly tag: number;
  readonly content: Buffer;
  /** The offset after the element, in the bytes that it was read from. */
  readonly end: number;
}

function elementsOf(bytes: Buffer | undefined): Element[] {
  const elements: Element[] = [];
  for (let at = 0; bytes && at < bytes.length;) {
    const first = bytes.readUInt8(at + 1);
    const lengthSize = first < 0x80 ? 0 : first - 0x80;
    const start = at + 2 + lengthSize;
    const end = start + (lengthSize === 0 ? first : bytes.readUIntBE(at + 2, lengthSize));
    elements.push({ tag: bytes.readUInt8(at), content: bytes.subarray(start, end), end });
    at = end;
  }
  return elements;
}

/** The fields of the SEQUENCE that the bytes start with. */
function fieldsOf(bytes: Buffer | undefined): Element[] {
  return elementsOf(elementsOf(bytes)[0]?.content);
}

/**
 * The fields of the signed part of a certificate or a revocation list, without the optional version that has this tag.
 */
function signedFields(der: Buffer, versionTag: number): Element[] {
  const fields = elementsOf(fieldsOf(der)[0]?.content);
  return fields[0]?.tag === versionTag ? fields.slice(1) : fields;
}

function hex(element: Element | undefined): string {
  if (!element) throw new Error('the DER ends too early');
  return element.content.toString('hex');
}

/** In Unix milliseconds. Undefined if the element is not a time. */
function timeOf(element: Element | undefined): number | undefined {
  if (element?.tag !== Tag.utcTime && element?.tag !== Tag.generalizedTime) return undefined;
  const text = element.content.toString('latin1');
  const century = element.tag === Tag.generalizedTime ? '' : text < '50' ? '20' : '19';
  return Date.parse((century + text).replace(/^(....)(..)(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:$6'));
}

/** The hash that a certificate or a revocation list was signed with. Undefined for an algorithm that is not listed. */
export function signatureHash(der: Buffer): string | null | undefined {
  return SIGNATURE_HASHES[hex(elementsOf(fieldsOf(der)[1]?.content)[0])];
}

/** RFC 5280, 4.1. */
export function issuerAndSerial(certificate: Buffer): { issuer: string; serial: string } {
  const [serial, , issuer] = signedFields(certificate, Tag.version);
  return { issuer: hex(issuer), serial: hex(serial) };
}

export interface CertificateFields {
  /** The hex of the encoded name, for comparing with the issuer of a revocation list. */
  readonly subject: string;
  /** In hex. */
  readonly publicKey: string;
  readonly hasExtensions: boolean;
  /** The `KeyUsage` bits. Undefined without that extension, which allows every use. */
  readonly keyUsage: number | undefined;
  readonly hasBasicConstraints: boolean;
  /** How many intermediate CAs may be below this one. */
  readonly maxPathLength: number;
}

/** RFC 5280, 4.1 and 4.2.1. */
export function certificateFields(certificate: Buffer): CertificateFields {
  const [, , , , subject, publicKey, ...rest] = signedFields(certificate, Tag.version);
  const extensions = new Map(
    fieldsOf(rest.find(({ tag }) => tag === Tag.extensions)?.content).map(({ content }) => {
      const parts = elementsOf(content);
      return [hex(parts[0]), parts.at(-1)?.content];
    }),
  );
  const constraints = extensions.get(Extension.basicConstraints);
  const pathLength = fieldsOf(constraints).find(({ tag }) => tag === Tag.integer);
  return {
    subject: hex(subject),
    publicKey: hex(publicKey),
    hasExtensions: extensions.size > 0,
    // The first byte of a BIT STRING counts its unused bits.
    keyUsage: elementsOf(extensions.get(Extension.keyUsage))[0]?.content[1],
    hasBasicConstraints: constraints !== undefined,
    maxPathLength: pathLength ? parseInt(hex(pathLength), 16) : Infinity,
  };
}

/** A certificate revocation list. RFC 5280, 5.1. */
export class RevocationList {
  /** The hex of the encoded name. */
  readonly issuer: string;
  /** `thisUpdate`, in Unix milliseconds. */
  readonly validFrom: number;
  /** `nextUpdate`, in Unix milliseconds, or Infinity if it has none. */
  readonly validTo: number;
  private readonly der: Buffer;
  private readonly entries: Buffer | undefined;

  constructor(pem: string) {
    this.der = Buffer.from(pem.replace(/-----[^-]+-----/g, ''), 'base64');
    const [, issuer, thisUpdate, ...rest] = signedFields(this.der, Tag.integer);
    this.issuer = hex(issuer);
    this.validFrom = timeOf(thisUpdate) ?? -Infinity;
    this.validTo = timeOf(rest[0]) ?? Infinity;
    this.entries = rest.find(({ tag }) => tag === Tag.sequence)?.content;
  }

  /** The values in the issuer's name, such as its organization and common name. */
  issuerValues(): string[] {
    return elementsOf(Buffer.from(this.issuer, 'hex')).map(
      ({ content }) => fieldsOf(content)[1]?.content.toString() ?? '',
    );
  }

  /** The revoked serial numbers, in hex. */
  serials(): Set<string> {
    return new Set(elementsOf(this.entries).map(({ content }) => hex(elementsOf(content)[0])));
  }

  /** For a single look-up. It parses the entries only if the serial's bytes occur in them. */
  lists(serial: string): boolean {
    return this.entries?.includes(serial, 0, 'hex') === true && this.serials().has(serial);
  }

  /** Undefined if the signature's algorithm is not known here. */
  isSignedBy(key: KeyObject): boolean | undefined {
    const hash = signatureHash(this.der);
    const body = elementsOf(this.der)[0]?.content;
    const [signed, , signature] = elementsOf(body);
    if (hash === undefined || !body || !signed || !signature) return undefined;
    try {
      return verify(hash, body.subarray(0, signed.end), key, signature.content.subarray(1));
    } catch {
      // The key is of another type than the signature.
      return false;
    }
  }
}
