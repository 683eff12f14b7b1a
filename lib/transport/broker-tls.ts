import { isIP, type Socket } from 'node:net';
import { connect, type SecureContext, type TLSSocket } from 'node:tls';
import type { Failure } from '../support/connection-errors.js';
import type { TargetOptions, TlsMaterial } from './target.js';
import { brokerCertificateFailure, brokerFailure } from './tls-failures.js';

export interface BrokerTls extends Pick<TargetOptions, 'alpn' | 'fingerprints'> {
  readonly servername: string;
  readonly material: TlsMaterial;
  readonly secureContext: SecureContext;
}

function normalizeFingerprint(fingerprint: string): string {
  return fingerprint.replaceAll(':', '').toUpperCase();
}

/** Returns why the broker's certificate is not trusted, or undefined if it is. */
function verificationFailure(
  stream: TLSSocket,
  host: string,
  pins: string[] | undefined,
): Failure | undefined {
  if (!pins && stream.authorized) return undefined;
  const certificate = stream.getPeerX509Certificate();
  if (certificate && pins?.includes(normalizeFingerprint(certificate.fingerprint256))) return undefined;
  return brokerCertificateFailure(certificate, pins ? undefined : String(stream.authorizationError), host);
}

/**
 * Starts TLS on a socket that is still connecting. If the broker fails verification, the stream is destroyed before
 * other 'secureConnect' listeners run and before any written data is sent.
 */
export function secure(socket: Socket, options: BrokerTls): TLSSocket {
  const { servername, alpn, material, secureContext } = options;
  const pins = options.fingerprints?.map(normalizeFingerprint);
  const stream = connect({
    socket,
    host: servername,
    servername: isIP(servername) ? '' : servername,
    ALPNProtocols: alpn && [...alpn],
    secureContext,
    // Node still verifies the certificate. The result is enforced below, where the certificate can still be read.
    rejectUnauthorized: false,
  });
  let isHandshaking = true;
  stream.once('secureConnect', () => {
    isHandshaking = false;
    const fault = verificationFailure(stream, servername, pins);
    if (fault !== undefined) stream.destroy(Object.assign(new Error(), fault));
  });
  // Edit the error in place, because this same object reaches the relay, directly or through a WebSocket.
  return stream.on('error', (error: Error) => {
    Object.assign(error, brokerFailure(error, material, isHandshaking));
  });
}
