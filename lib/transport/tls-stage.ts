import type { Socket } from 'node:net';
import { createServer, type TLSSocket } from 'node:tls';
import type { Arrival, Stage } from './arrival.js';
import { currentTls } from './endpoint.js';
import type { TlsMaterial, TlsSource } from './target.js';
import { clientCertificateFailure, clientFailure } from './tls-failures.js';
import { contextOptions } from './tls-policy.js';

/** Terminates TLS. With a `ca`, a client must show a certificate that it signed. */
export function tlsStage(source: TlsSource, handshakeTimeout: number, next: Stage): Stage {
  let material = currentTls(source);
  if (!material.cert || !material.key) throw new Error('a TLS listener needs tls.cert and tls.key');
  const isMutual = material.ca !== undefined;
  const server = createServer({
    ...contextOptions(material),
    requestCert: isMutual,
    rejectUnauthorized: true,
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
    const certificate = stream.authorized ? stream.getPeerX509Certificate() : undefined;
    // A resumed session skips verification and can be renewed forever, so check the expiry date here.
    if (certificate && stream.isSessionReused() && Date.parse(certificate.validTo) < Date.now()) {
      arrival.failHandshake(clientCertificateFailure('CERT_HAS_EXPIRED'));
      return;
    }
    if (certificate) arrival.origin = { ...arrival.origin, certificate };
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
