import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Listens on a free loopback port until the test `t` ends. Resolves to the port. */
export async function listen(t, server, host = '127.0.0.1') {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  await once(server.listen(0, host), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

/** This range is below the ephemeral ports, any of which another test might be assigned at any moment. */
const OWN_PORTS = { from: 20_000, to: 32_000 };

/** Reserves a TCP port by binding the UDP port of the same number, which serves as a lock until this test file ends. */
async function claim(port) {
  const lock = createSocket('udp4').unref();
  try {
    await once(lock.bind(port, '127.0.0.1'), 'listening');
    const server = createServer();
    await once(server.listen(port, '127.0.0.1'), 'listening');
    await once(server.close(), 'close');
    return true;
  } catch (error) {
    lock.close();
    if (error.code === 'EADDRINUSE') return false;
    throw error;
  }
}

/** Free ports that no other test will take, for programs that cannot pick their own. */
export async function freePorts(count) {
  const ports = [];
  while (ports.length < count) {
    const port = randomInt(OWN_PORTS.from, OWN_PORTS.to);
    if (await claim(port)) ports.push(port);
  }
  return ports;
}

export async function freePort() {
  return (await freePorts(1))[0];
}
