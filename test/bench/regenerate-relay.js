// The obvious way to write this proxy, for comparison: parse every packet, and generate it again.

import { connect, createServer } from 'node:net';
import { generate, parser } from 'mqtt-packet';

const [port, target] = process.argv.slice(2).map(Number);

function relay(from, to) {
  const packets = parser().on('packet', (packet) => to.write(generate(packet)) || from.pause());
  from.on('data', (chunk) => packets.parse(chunk));
  from.on('error', () => to.destroy()).on('end', () => to.end());
  to.on('drain', () => from.resume());
}

createServer({ noDelay: true }, (client) => {
  const broker = connect({ host: '127.0.0.1', port: target, noDelay: true });
  relay(client, broker);
  relay(broker, client);
}).listen(port, '127.0.0.1');
