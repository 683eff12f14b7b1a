import { connect, createServer } from 'node:net';
import { hex, splitPackets, toBytes } from './bytes.js';
import { listen } from './net.js';
import { Recording } from './waiting.js';

/** Adds `packets`, a Recording of what arrives, and `ended`, a promise of the close. */
function recordPackets(socket) {
  socket.packets = new Recording();
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    const split = splitPackets(Buffer.concat([rest, chunk]));
    rest = split.rest;
    for (const one of split.packets) socket.packets.add(one);
  });
  socket.ended = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  return socket;
}

/** A bare TCP client that ends with the test `t`. */
export function rawClient(t, port, bytes = '', options = {}) {
  const socket = recordPackets(connect({ port, host: '127.0.0.1', noDelay: true, ...options }));
  t.after(() => socket.destroy());
  socket.write(toBytes(bytes));
  return socket;
}

/**
 * A broker that accepts every CONNECT and answers nothing else. `sockets` records its connections, except reachability
 * checks.
 */
export async function startSilentBroker(t) {
  const sockets = new Recording();
  const server = createServer((socket) => {
    recordPackets(socket).once('data', (connect) => {
      sockets.add(socket);
      socket.write(hex(connect[8] === 5 ? '20 03 00 00 00' : '20 02 00 00'));
    });
  });
  const port = await listen(t, server);
  return { sockets, port, url: `mqtt://127.0.0.1:${port}` };
}
