// `ws` does the opening handshake, on both sides. It can only send and receive whole frames, so the socket is then
// taken from it, and websocket-frames.ts reads and writes frames piece by piece. This is the only use of the internals
// of `ws`, and the reason why package.json pins its version.

import type { Socket } from 'node:net';
import { type ServerOptions, WebSocket, WebSocketServer } from 'ws';

if (!('setSocket' in WebSocket.prototype))
  throw new Error('this version of ws has no WebSocket.setSocket; install the one that package.json names');

class Handshake extends WebSocket {
  /** `ws` calls this once the handshake has succeeded, to start its own reading and writing. */
  setSocket(_socket: Socket, head: Buffer): void {
    this.emit('upgraded', head);
  }
}

/** A server whose `handleUpgrade` answers the request, and then leaves the socket alone. */
export function createUpgrader(handleProtocols: ServerOptions['handleProtocols']): WebSocketServer {
  return new WebSocketServer({
    noServer: true,
    clientTracking: false,
    handleProtocols,
    WebSocket: Handshake,
  });
}

/** Requests a WebSocket upgrade from a broker on `socket`. Resolves to any bytes that arrived after the response. */
export function requestUpgrade(url: string, socket: Socket): Promise<Buffer> {
  const handshake = new Handshake(url, 'mqtt', {
    createConnection: (): Socket => socket,
    perMessageDeflate: false,
  });
  return new Promise((resolve, reject) => {
    handshake.on('upgraded', resolve).on('error', reject);
  });
}
