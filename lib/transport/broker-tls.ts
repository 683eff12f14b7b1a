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

function digits(fingerprint: string): string {
  return fingerprint.replaceAll(':', '').toUpperCase();
}

/** Why the broker must be sent nothing, if that is so. */
function distrust(stream: TLSSocket, host: string, pins: string[] | undefined): Failure | undefined {
  if (!pins && stream.authorized) return undefined;
  const certificate = stream.getPeerX509Certificate();
  if (certificate && pins?.includes(digits(certificate.fingerprint256))) return undefined;
  return brokerCertificateFailure(certificate, pins ? undefined : String(stream.authorizationError), host);
}

/**
 * TLS over a socket that is being connected. The stream is destroyed before other listeners hear of 'secureConnect',
 * and before anything that was written leaves, unless the broker is verified.
 */
export function secure(socket: Socket, options: BrokerTls): TLSSocket {
  const { servername, alpn, material, secureContext } = options;
  const pins = options.fingerprints?.map(digits);
  const stream = connect({
    socket,
    host: servername,
    servername: isIP(servername) ? '' : servername,
    ALPNProtocols: alpn && [...alpn],
    secureContext,
    // Node still verifies. Its verdict is enforced below, where the certificate can yet be read.
    rejectUnauthorized: false,
  });
  let isEarly = true;
  stream.once('secureConnect', () => {
    isEarly = false;
    const fault = distrust(stream, servername, pins);
    if (fault !== undefined) stream.destroy(Object.assign(new Error(), fault));
  });
  // In place, since this same error reaches the relay, whether directly or through a WebSocket.
  return stream.on('error', (error: Error) => {
    Object.assign(error, brokerFailure(error, material, isEarly));
  });
}
