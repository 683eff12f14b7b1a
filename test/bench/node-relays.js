// The relays to compare with. Usage: node-relays.js KIND PORT TARGET_PORT [PEM_FILE]

import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { generate, parser } from 'mqtt-packet';
import { createWebSocketStream, WebSocketServer } from 'ws';

const RELAYS = {
  /** A plain TCP relay, which shows Node's cost without any MQTT parsing. */
  pipe: (from, to) => from.pipe(to),
  /** The obvious way to write this proxy: parse every packet, and generate it again. */
  regenerate(from, to) {
    const packets = parser().on('packet', (packet) => to.write(generate(packet)) || from.pause());
    from.on('data', (chunk) => packets.parse(chunk)).on('end', () => to.end());
    to.on('drain', () => from.resume());
  },
};

const [kind, port, target, pemFile] = process.argv.slice(2);
const pem = pemFile && readFileSync(pemFile);

function dial(client, relay) {
  const broker = connect({ host: '127.0.0.1', port: Number(target), noDelay: true });
  client.on('error', () => broker.destroy());
  broker.on('error', () => client.destroy());
  relay(client, broker);
  relay(broker, client);
}

/** Pipes the messages of `ws` unread. Those of one read leave in one write, since a write for each would cost far more. */
function relayWebSocket(webSocket) {
  dial(createWebSocketStream(webSocket), (from, to) => {
    from.on('data', () => {
      if (to.writableCorked) return;
      to.cork();
      process.nextTick(() => to.uncork());
    });
    from.pipe(to);
  });
}

if (kind === 'ws') {
  new WebSocketServer({ host: '127.0.0.1', port: Number(port) }).on('connection', relayWebSocket);
} else {
  const options = { noDelay: true, cert: pem, key: pem };
  const server = (pem ? createTlsServer : createServer)(options, (client) => dial(client, RELAYS[kind]));
  server.listen(Number(port), '127.0.0.1');
}
