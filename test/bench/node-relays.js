// Two relays to compare with. Usage: node-relays.js KIND PORT TARGET_PORT [PEM_FILE]

import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { generate, parser } from 'mqtt-packet';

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

(pem ? createTlsServer : createServer)({ noDelay: true, cert: pem, key: pem }, (client) => {
  const broker = connect({ host: '127.0.0.1', port: Number(target), noDelay: true });
  RELAYS[kind](
    client.on('error', () => broker.destroy()),
    broker,
  );
  RELAYS[kind](
    broker.on('error', () => client.destroy()),
    client,
  );
}).listen(Number(port), '127.0.0.1');
