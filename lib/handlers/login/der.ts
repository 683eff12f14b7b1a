// A minimal DER reader, for matching certificates against revocation lists that OpenSSL has already validated. Node
// cannot parse those lists, and ASN.1 libraries block the event loop for seconds on a long one.

const Tag = { integer: 0x02, sequence: 0x30, version: 0xa0 };

interface Element {
  readonly tag: number;
  readonly content: Buffer;
}

function elementsOf(bytes: Buffer | undefined): Element[] {
  const elements: Element[] = [];
  for (let at = 0; bytes && at < bytes.length;) {
    const first = bytes.readUInt8(at + 1);
    const lengthSize = first < 0x80 ? 0 : first - 0x80;
    const start = at + 2 + lengthSize;
    const end = start + (lengthSize === 0 ? first : bytes.readUIntBE(at + 2, lengthSize));
    elements.push({ tag: bytes.readUInt8(at), content: bytes.subarray(start, end) });
    at = end;
  }
  return elements;
}

/**
 * The fields of the signed part of a certificate or a revocation list, without the optional version that has this tag.
 */
function signedFields(der: Buffer, versionTag: number): Element[] {
  const [signed] = elementsOf(elementsOf(der)[0]?.content);
  const fields = elementsOf(signed?.content);
  return fields[0]?.tag === versionTag ? fields.slice(1) : fields;
}

function hex(element: Element | undefined): string {
  if (!element) throw new Error('the DER ends too early');
  return element.content.toString('hex');
}

/** RFC 5280, 4.1. */
export function issuerAndSerial(certificate: Buffer): { issuer: string; serial: string } {
  const [serial, , issuer] = signedFields(certificate, Tag.version);
  return { issuer: hex(issuer), serial: hex(serial) };
}

/** RFC 5280, 5.1. */
export function issuerAndSerials(list: Buffer): { issuer: string; serials: Set<string> } {
  const [, issuer, ...rest] = signedFields(list, Tag.integer);
  const entries = elementsOf(rest.find(({ tag }) => tag === Tag.sequence)?.content);
  return { issuer: hex(issuer), serials: new Set(entries.map(({ content }) => hex(elementsOf(content)[0]))) };
}
