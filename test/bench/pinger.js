// A connected device, in a process of its own so that the load does not delay it. It pings every 10 ms, answered or
// not, and prints each round trip in milliseconds. Usage: pinger.js PORT NUMBER [CA_FILE]

import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import { hex } from '../support/bytes.js';
import { connectDevice } from './peers.js';

const [port, number, caFile] = process.argv.slice(2);
const secureContext = caFile && createSecureContext({ ca: readFileSync(caFile) });
const device = await connectDevice(Number(port), number, { secureContext });
const sentAt = [];

setInterval(() => {
  sentAt.push(performance.now());
  device.write(hex('c0 00'));
}, 10);
device.on('data', ({ length }) => {
  for (const time of sentAt.splice(0, length / 2)) console.log(performance.now() - time);
});
process.on('SIGTERM', () => {
  // Pings that are still unanswered count with the time that they have waited so far.
  for (const time of sentAt) console.log(performance.now() - time);
  process.exit();
});
