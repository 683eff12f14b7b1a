// `ws` does the opening handshake, on both sides. It can only send and receive whole frames, so the socket is then
// taken from it, and websocket-frames.ts reads and writes frames piece by piece. This is the only use of the internals
// of `ws`, and the reason why package.json pins its version.

import type { Socket } from 'node:net';
import { type ServerOptions, WebSocket, WebSocketServer } from 'ws';
import type { Failure } from '../support/connection-errors.js';

if (!('setSocket' in WebSocket.prototype))
  throw new Error('this version of ws has no WebSocket.setSocket; install the one that package.json names');

export interface UpgradeRequest {
  readonly url: string;
  readonly headers?: Record<string, string>;
  /** Whether clients' credentials are passed on. A refusal is then about one client, and not an outage. */
  readonly isForwarding?: boolean;
}

function upgradeFailure(status: number, isForwarding = false): Failure {
  const message = `Unexpected server response: ${status}`;
  if (status !== 401 && status !== 403) return { kind: 'upgrade-failed', message };
  if (!isForwarding) {
    const fix = "if it needs a token from the client's URL or headers, set MPROXY_WS_FORWARD";
    return { kind: 'upgrade-failed', message: `${message}; ${fix}` };
  }
  return {
    kind: 'upgrade-refused',
    message: `the broker refused the credentials in the WebSocket upgrade, with status ${status}`,
  };
}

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
export function requestUpgrade(
  { url, headers, isForwarding }: UpgradeRequest,
  socket: Socket,
): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const handshake = new Handshake(url, 'mqtt', {
      createConnection: (): Socket => socket,
      perMessageDeflate: false,
      headers,
    });
    handshake.on('upgraded', resolve).on('error', reject);
    handshake.on('unexpected-response', (_request, { statusCode = 0 }) => {
      reject(Object.assign(new Error(), upgradeFailure(statusCode, isForwarding)));
      handshake.terminate();
    });
  });
}
