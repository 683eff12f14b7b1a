// Reads what a load balancer that ends TLS reports in a PROXY protocol version 2 header. See section 2.2.6 of that
// protocol's specification.

import { isUtf8 } from 'node:buffer';
import type { Failure } from '../support/connection-errors.js';

const TYPE_SSL = 0x20;
const SUBTYPE_COMMON_NAME = 0x22;
const TLV_HEADER_SIZE = 3;
/** The SSL field starts with one byte of flags and four of the verification result, before its own fields. */
const SSL_FIXED_SIZE = 5;
/** A client that resumes a session showed its certificate in that session, and not on this connection. */
const Flag = { usedTls: 0x01, certificateOnConnection: 0x02, certificateInSession: 0x04 };

export interface ProxiedTls {
  /** The CN of a verified client certificate. It is empty if the header has none that is UTF-8 text. */
  readonly commonName?: string | undefined;
  /** Set if the connection must be refused. */
  readonly failure?: Failure;
}

const MALFORMED: ProxiedTls = {
  failure: { kind: undefined, message: 'the TLS fields of the PROXY protocol header are malformed' },
};

/** The values of the fields of one type. Undefined if any field is cut short. */
function valuesOf(tlvs: Buffer, type: number): Buffer[] | undefined {
  const values: Buffer[] = [];
  for (let at = 0; at < tlvs.length;) {
    const start = at + TLV_HEADER_SIZE;
    const end = start > tlvs.length ? Infinity : start + tlvs.readUInt16BE(at + 1);
    if (end > tlvs.length) return undefined;
    if (tlvs[at] === type) values.push(tlvs.subarray(start, end));
    at = end;
  }
  return values;
}

/** `tlvs` are the fields that follow the header's addresses. */
export function readProxiedTls(tlvs: Buffer | undefined): ProxiedTls {
  const fields = tlvs ? valuesOf(tlvs, TYPE_SSL) : [];
  if (fields?.length === 0) return {};
  const [ssl] = fields ?? [];
  if (fields?.length !== 1 || !ssl || ssl.length < SSL_FIXED_SIZE) return MALFORMED;
  const flags = ssl.readUInt8(0);
  if (!(flags & Flag.usedTls)) return {};
  // HAProxy reports a successful verification also for a client with no certificate, so the flags come first.
  if (!(flags & (Flag.certificateOnConnection | Flag.certificateInSession))) return {};
  const result = ssl.readUInt32BE(1);
  if (result !== 0) {
    const message = `TLS failed: the load balancer could not verify the client's certificate (its error ${result}); give the client one that the load balancer trusts`;
    return { failure: { kind: 'tls-failed', message } };
  }
  const names = valuesOf(ssl.subarray(SSL_FIXED_SIZE), SUBTYPE_COMMON_NAME);
  if (!names || names.length > 1) return MALFORMED;
  const [name] = names;
  // HAProxy sends the bytes of the certificate, which an old CA may have encoded as Latin-1 or UTF-16.
  const isText = name !== undefined && name.length > 0 && isUtf8(name) && !name.includes(0);
  return { commonName: isText ? name.toString() : '' };
}
