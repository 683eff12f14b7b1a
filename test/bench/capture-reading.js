// How fast captures are read, beside tshark. Usage: capture-reading.js [MEGABYTES…]

import { spawnSync } from 'node:child_process';
import { appendFileSync, readFileSync } from 'node:fs';
import { pcap, publish, Tcp } from '../capture/support.js';
import { hex } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { withScope } from '../support/scope.js';

const PCAP_HEADER = 24;
const ACK = hex('40 02 00 01');

/** 1,000 devices send small JSON messages at QoS 1, each in a segment of its own. */
function fleetFile(scope, bytes) {
  const devices = Array.from({ length: 1000 }, (_, index) => new Tcp({ from: 2000 + index }));
  const file = tempFile(
    scope,
    'fleet.pcap',
    pcap(devices.flatMap((tcp, index) => tcp.connect({ clientId: `d${index}` }))),
  );
  for (let size = 0, round = 0; size < bytes; round++) {
    const message = (index) =>
      publish(`dev/d${index}/state`, `{"round":${round},"celsius":21.5}`, { qos: 1, messageId: 1 });
    const frames = pcap(devices.flatMap((tcp, index) => [tcp.up(message(index)), tcp.down(ACK)])).subarray(
      PCAP_HEADER,
    );
    appendFileSync(file, frames);
    size += frames.length;
  }
  return file;
}

async function seconds(work) {
  const started = performance.now();
  await work();
  return Number(((performance.now() - started) / 1000).toFixed(1));
}

function quietly(program, ...args) {
  if (spawnSync(program, args, { stdio: 'ignore' }).status !== 0) throw new Error(`${program} failed`);
}

const rows = {};
for (const megabytes of process.argv.length > 2 ? process.argv.slice(2) : [50, 500]) {
  rows[`${megabytes} MB`] = await withScope(async (scope) => {
    const file = fleetFile(scope, megabytes * 1e6);
    const child = start(scope, process.execPath, [COMMAND, 'open', file], { env: environment({}) });
    return {
      'open, s': await seconds(() => child.until(() => child.stdout, 600_000)),
      'open, peak MB': Math.round(
        /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.process.pid}/status`, 'utf8'))[1] / 1000,
      ),
      'tail --file, s': await seconds(() => quietly(process.execPath, COMMAND, 'tail', '--file', file)),
      'tshark -r, s': await seconds(() => quietly('tshark', '-r', file)),
    };
  });
}
console.table(rows);
