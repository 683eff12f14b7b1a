import type { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { createServer, type TLSSocket } from 'node:tls';
import type { Arrival, Stage } from './arrival.js';
import { currentTls } from './endpoint.js';
import type { TlsMaterial, TlsSource } from './target.js';
import { clientCertificateFailure, clientFailure } from './tls-failures.js';
import { contextOptions } from './tls-policy.js';

export interface TlsStageOptions {
  readonly source: TlsSource;
  /** Whether a client may show no certificate. One that it does show must still be valid. */
  readonly isCertificateOptional: boolean;
  readonly handshakeTimeout: number;
}

/** Terminates TLS. With a `ca`, it asks each client for a certificate that the CA signed. */
export function tlsStage(
  { source, isCertificateOptional, handshakeTimeout }: TlsStageOptions,
  next: Stage,
): Stage {
  let material = currentTls(source);
  if (!material.cert || !material.key) throw new Error('a TLS listener needs tls.cert and tls.key');
  const isMutual = material.ca !== undefined;
  const server = createServer({
    ...contextOptions(material),
    requestCert: isMutual,
    // Node verifies a certificate either way. If it is optional, the result is enforced below.
    rejectUnauthorized: !isCertificateOptional,
    handshakeTimeout,
  });

  const arrivals = new WeakMap<Socket, Arrival>();
  const take = (stream: TLSSocket): Arrival | undefined => {
    // Node has no public way from a TLSSocket to the socket that it wraps.
    const { _parent: socket } = stream as TLSSocket & { _parent: Socket };
    const arrival = arrivals.get(socket);
    arrivals.delete(socket);
    if (!arrival) stream.destroy();
    return arrival;
  };

  const reword = (error: Error): void => {
    Object.assign(error, clientFailure(error, material));
  };

  server.on('secureConnection', (stream) => {
    const arrival = take(stream);
    if (!arrival) return;
    stream.on('error', reword);
    stream.allowHalfOpen = true;
    const certificate = isMutual ? stream.getPeerX509Certificate() : undefined;
    const code = certificate && verificationError(stream, certificate);
    if (code !== undefined) {
      arrival.failHandshake(clientCertificateFailure(code));
      return;
    }
    // A load balancer that ends TLS may show its own certificate here, which must not name its clients.
    if (certificate && !arrival.isCertificateProxied) arrival.origin = { ...arrival.origin, certificate };
    next(stream, arrival);
  });
  server.on('tlsClientError', (error, stream) => {
    const arrival = take(stream);
    if (arrival) rejectFor(arrival, error, stream.authorizationError, material);
  });

  return (socket, arrival) => {
    const current = currentTls(source);
    if (current !== material) {
      // Without a CA, OpenSSL would fall back to the system's, and so accept any publicly issued certificate.
      if (isMutual && !current.ca) throw new Error('the renewed TLS settings have no CA');
      server.setSecureContext(contextOptions(current));
      material = current;
    }
    arrivals.set(socket, arrival);
    // During the handshake, a peer that stops sending (such as a health check) is treated as disconnected.
    socket.allowHalfOpen = false;
    server.emit('connection', socket);
  };
}

/** Node's error code for the certificate, or undefined if it is valid. */
function verificationError(stream: TLSSocket, certificate: X509Certificate): string | undefined {
  // A resumed session keeps the result of its first handshake.
  if (!stream.authorized) return String(stream.authorizationError);
  // Such a session can be renewed forever, so check the expiry date here.
  const hasExpired = stream.isSessionReused() && Date.parse(certificate.validTo) < Date.now();
  return hasExpired ? 'CERT_HAS_EXPIRED' : undefined;
}

function rejectFor(
  arrival: Arrival,
  error: NodeJS.ErrnoException,
  certificateError: Error | string | null,
  material: TlsMaterial,
): void {
  if (certificateError) arrival.failHandshake(clientCertificateFailure(String(certificateError)));
  else if (error.code === 'ECONNRESET') arrival.hungUp();
  else
    arrival.failHandshake(
      clientFailure(error, material) ?? { kind: 'tls-failed', message: `TLS failed: ${error.message}` },
    );
}
