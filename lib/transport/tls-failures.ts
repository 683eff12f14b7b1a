// Explains TLS failures with clients and brokers in plain words. Each message has the form `TLS failed: CAUSE;
// REMEDY`. The cause never contains a semicolon, and the remedy is left out if none is known.

import type { X509Certificate } from 'node:crypto';
import { type Failure, failureKindOf, type FailureKind } from '../support/connection-errors.js';
import type { TlsMaterial } from './target.js';
import { allowsOldTls } from './tls-policy.js';

type Explanation = readonly [cause: string, remedy?: string];
/** Explanations, each with a pattern for OpenSSL's reason or Node's error code. The first match is used. */
type ExplanationTable = readonly (readonly [RegExp, ...Explanation])[];

const NOT_TLS = /wrong version number|packet length too long|record layer failure|unknown protocol/;
const TOO_OLD = /unsupported protocol|version too low/;
const MAX_NAME_LENGTH = 200;

function tlsFailure([cause, remedy]: Explanation, kind: FailureKind = 'tls-failed'): Failure {
  return { kind, message: `TLS failed: ${cause}${remedy === undefined ? '' : `; ${remedy}`}` };
}

function kindOf(reason: string): FailureKind {
  return NOT_TLS.test(reason) ? 'tls-mismatch' : 'tls-failed';
}

/**
 * Extracts the reason from `…:error:0A00010B:SSL routines:function:reason:source file:line:`. It parses the message
 * because the error of a failed write has the reason nowhere else.
 */
function openSslReason({ message }: Error): string | undefined {
  return /:error:[\dA-F]{8}:[^:]*:[^:]*:([^:]+)/.exec(message)?.[1];
}

function lookUp(table: ExplanationTable, reason: string): Explanation | undefined {
  const [, cause, remedy] = table.find(([pattern]) => pattern.test(reason)) ?? [];
  return cause === undefined ? undefined : [cause, remedy];
}

function tooOld(peer: string, setting: string, { minVersion = 'TLSv1.2' }: TlsMaterial): Explanation {
  if (minVersion === 'TLSv1') return [`the ${peer} speaks no version of TLS from 1.0 to 1.3`];
  const lower = minVersion === 'TLSv1.3' ? '1.2' : '1.0';
  return [`the ${peer}'s TLS is older than ${minVersion.slice(4)}`, `set ${setting}=${lower} to allow it`];
}

const CERTIFICATE_FAULTS: ExplanationTable = [
  [/^CERT_HAS_EXPIRED/, 'has expired, or its CA has'],
  [/^CERT_NOT_YET_VALID/, "is not valid yet, by this machine's clock"],
  [/^CERT_REVOKED/, 'is revoked'],
  // Node reports only the last of OpenSSL's errors, and an unknown CA has no list either.
  [/^UNABLE_TO_GET_CRL$/, 'is signed by an unknown CA, or by one that has no revocation list'],
  [/CRL/, 'comes from a CA whose revocation list is out of date or broken'],
  [/^DEPTH_ZERO_SELF_SIGNED/, 'is self-signed'],
  [/^UNABLE_TO_GET_ISSUER_CERT$/, 'comes from an intermediate CA whose own issuer is missing'],
  [/SELF_SIGNED|ISSUER|LEAF_SIGNATURE|SIGNATURE_FAILURE/, 'is signed by an unknown CA'],
  [/^INVALID_PURPOSE/, 'was issued for another purpose'],
  // Node has no code for the faults that OpenSSL's security levels find.
  [/^UNSPECIFIED/, "breaks one of OpenSSL's rules, as a short key or a SHA-1 signature does"],
];

/** The message includes the code, since people search for it and alert on it. */
function untrusted(peer: string, code: string): string {
  const [fault] = lookUp(CERTIFICATE_FAULTS, code) ?? [];
  return `the ${peer}'s certificate is not trusted (${code})${fault ? `, since it ${fault}` : ''}`;
}

/** `code` is Node's verification error code. */
export function clientCertificateFailure(code: string): Failure {
  const remedies: ExplanationTable = [
    [
      /^UNABLE_TO_GET_CRL$/,
      'give it one that a CA in MPROXY_CA_CERTS signed, and put a current list for each CA in MPROXY_CRL_FILE',
    ],
    [/CRL/, 'put a current list for each CA in MPROXY_CRL_FILE'],
    [/^UNABLE_TO_GET_ISSUER_CERT$/, 'add every CA above that one to MPROXY_CA_CERTS, up to the root'],
    [
      /^CERT_(?:HAS|NOT)/,
      'give the client a new one, unless mproxy check finds the fault in MPROXY_CA_CERTS',
    ],
    [/^CERT_REVOKED|PURPOSE/, 'give the client a new one'],
    [/^UNSPECIFIED/, 'give the client a new one, or set MPROXY_TLS_CIPHERS=DEFAULT:@SECLEVEL=0'],
  ];
  const [remedy] = lookUp(remedies, code) ?? [
    'give it one that a CA in MPROXY_CA_CERTS signed, or add its CA',
  ];
  return tlsFailure([untrusted('client', code), remedy]);
}

const FROM_CLIENT: ExplanationTable = [
  [
    NOT_TLS,
    'the client does not speak TLS',
    'turn TLS on in the client, or set MPROXY_PLAINTEXT=true and give it the plain port',
  ],
  [/https? (?:proxy )?request/, 'the client sent plain HTTP', 'give it a wss:// or https:// URL'],
  [
    /did not return a certificate/,
    'the client showed no certificate',
    'give it one that a CA in MPROXY_CA_CERTS signed',
  ],
  [
    /no shared cipher/,
    'the client and the proxy share no cipher',
    'name one of its ciphers in MPROXY_TLS_CIPHERS. Many old devices also need an RSA key in MPROXY_SERVER_KEY',
  ],
  [
    /signature algorithm|sigalg|wrong signature type|key share|shared groups/,
    'the client and the proxy share no signature algorithm or curve',
    'MPROXY_TLS_CIPHERS=DEFAULT:@SECLEVEL=0 allows SHA-1. Many old devices also need an RSA key in MPROXY_SERVER_KEY',
  ],
  [
    /alert certificate expired/,
    "the client considers the proxy's certificate expired",
    'renew MPROXY_SERVER_CERT, or set the clock of the client',
  ],
  [
    /alert (?:unknown ca|.*certificate)/,
    "the client does not trust the proxy's certificate",
    'give it the CA of MPROXY_SERVER_CERT, and have it connect to a name that is in that certificate',
  ],
];

/** Returns undefined for an error that is not about TLS. */
export function clientFailure(error: Error, material: TlsMaterial): Failure | undefined {
  const reason = openSslReason(error);
  if (reason === undefined) return undefined;
  if (TOO_OLD.test(reason)) return tlsFailure(tooOld('client', 'MPROXY_TLS_MIN_VERSION', material));
  return tlsFailure(lookUp(FROM_CLIENT, reason) ?? [reason], kindOf(reason));
}

/** Explains a TLS handshake on a plain WebSocket port. Returns undefined if the bytes do not start one. */
export function plainPortFailure(bytes: Buffer | undefined): Failure | undefined {
  if (bytes?.toString('hex', 0, 2) !== '1603') return undefined;
  return tlsFailure(
    [
      'the client sent TLS, on a port without it',
      'give it a ws:// URL, or the TLS port, which MPROXY_CLIENT_TLS=true opens',
    ],
    'tls-mismatch',
  );
}

/** Sanitizes and truncates names from a certificate, which are untrusted input. */
export function sanitizeNames(names: string | undefined): string {
  return (
    (names ?? '')
      .replaceAll('\n', ', ')
      .replace(/[;\p{C}]/gu, '?')
      .slice(0, MAX_NAME_LENGTH) || 'none'
  );
}

function describeCertificate({ subject, subjectAltName, issuer, validTo }: X509Certificate): string {
  return `(subject: ${sanitizeNames(subject)}, names: ${sanitizeNames(subjectAltName)}, issuer: ${sanitizeNames(issuer)}, valid until ${validTo})`;
}

/** `code` is Node's verification error code, or undefined if the certificate matched no pinned fingerprint. */
export function brokerCertificateFailure(
  certificate: X509Certificate | undefined,
  code: string | undefined,
  host: string,
): Failure {
  if (!certificate) return tlsFailure(['the broker showed no certificate']);
  const pin = `if this is your broker's certificate, set MPROXY_TARGET_FINGERPRINT=${certificate.fingerprint256}`;
  const about = describeCertificate(certificate);
  if (code === undefined)
    return tlsFailure([`the broker's certificate has another fingerprint ${about}`, pin]);
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    return tlsFailure([
      `the host ${host} does not match certificate names of the broker ${about}`,
      `set MPROXY_TARGET_SERVERNAME to one of them or, ${pin}`,
    ]);
  }
  const remedies: ExplanationTable = [
    [/^UNABLE_TO_GET_ISSUER_CERT$/, 'add every CA above that one to MPROXY_TARGET_CA, up to the root, or, '],
    [/SELF_SIGNED_CERT_IN|ISSUER|SIGNATURE/, "set MPROXY_TARGET_CA to its CA's file or, "],
    [/^CERT_(?:HAS|NOT)|PURPOSE|^UNSPECIFIED/, 'give the broker a new one or, '],
  ];
  return tlsFailure([`${untrusted('broker', code)} ${about}`, `${lookUp(remedies, code)?.[0] ?? ''}${pin}`]);
}

const PLAIN_URL = 'give its TLS port in MPROXY_TARGET, or mqtt:// or ws:// as the scheme';
const SET_CLIENT_CERTIFICATE = 'set MPROXY_TARGET_CERT and MPROXY_TARGET_KEY';

const FROM_BROKER: ExplanationTable = [
  [NOT_TLS, 'the broker does not speak TLS on that port', PLAIN_URL],
  [/alert certificate required/, 'the broker asks for a client certificate', SET_CLIENT_CERTIFICATE],
  [
    /alert (?:unknown ca|access denied|decrypt error|.*certificate)/,
    "the broker rejects the proxy's client certificate, or requires one",
    `${SET_CLIENT_CERTIFICATE} to a current one that it trusts`,
  ],
  [
    /legacy renegotiation/,
    'the broker is too old to renegotiate safely',
    'set MPROXY_TARGET_TLS_MIN_VERSION=1.0 to allow it',
  ],
  [
    /key too small|wrong signature type|legacy sigalg|DH_PARAM_SIZE/,
    "the broker's key or signature is too weak",
    'set MPROXY_TARGET_TLS_CIPHERS=DEFAULT:!DHE:@SECLEVEL=0 to allow it',
  ],
  [/no application protocol/, 'the broker accepts none of the ALPN protocols', 'correct MPROXY_TARGET_ALPN'],
  [/unrecognized name/, 'the broker does not serve that host name', 'correct MPROXY_TARGET_SERVERNAME'],
];

/** Whether a connection error shows that the port speaks TLS, although the handshake failed. */
export function isFromTlsPort(error: unknown): boolean {
  return failureKindOf(error) === 'tls-failed';
}

/**
 * Returns undefined for an error that is not about TLS. `isHandshaking` is true until the handshake has completed.
 */
export function brokerFailure(
  error: NodeJS.ErrnoException,
  material: TlsMaterial,
  isHandshaking: boolean,
): Failure | undefined {
  // Up to TLS 1.2, a broker's refusal does not say which of these is the cause.
  const guesses = [
    'name one of its ciphers in MPROXY_TARGET_TLS_CIPHERS',
    ...(allowsOldTls(material) ? [] : ['set MPROXY_TARGET_TLS_MIN_VERSION=1.0 if it is old']),
    ...(material.cert ? [] : [`${SET_CLIENT_CERTIFICATE} if it asks for a client certificate`]),
  ].join(', or ');
  if (isHandshaking && (error.code === 'ECONNRESET' || error.code === 'EPIPE'))
    return tlsFailure(
      [
        'the broker hung up in the handshake, as a port without TLS does',
        `${PLAIN_URL}. If it has TLS, ${guesses}`,
      ],
      'tls-mismatch',
    );
  const reason = openSslReason(error) ?? (error.code?.startsWith('ERR_TLS_') ? error.code : undefined);
  if (reason === undefined) return undefined;
  if (TOO_OLD.test(reason) || reason.includes('alert protocol version'))
    return tlsFailure(tooOld('broker', 'MPROXY_TARGET_TLS_MIN_VERSION', material));
  if (/alert (?:handshake failure|insufficient security)/.test(reason))
    return tlsFailure(['the broker refused the handshake, as when no cipher is shared', guesses]);
  return tlsFailure(lookUp(FROM_BROKER, reason) ?? [reason], kindOf(reason));
}
