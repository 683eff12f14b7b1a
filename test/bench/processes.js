// TLS logins a second, through one process and through two on a shared port. It needs Node 22.12 or later.
// Nothing is pinned: the proxies, the load and the broker share all cores.

import { once } from 'node:events';
import { availableParallelism, loadavg } from 'node:os';
import { connect, createSecureContext } from 'node:tls';
import { CONNACK, CONNECT, hex } from '../support/bytes.js';
import { selfSigned, servingTls } from '../support/certificates.js';
import { startProxy } from '../support/command.js';
import { freePort } from '../support/net.js';
import { withScope } from '../support/scope.js';
import { cpuTime } from './contenders.js';
import { quantile } from './loads.js';
import { startSink } from './peers.js';

const [ROUNDS, SECONDS, WARM_UP_SECONDS, AT_ONCE] = [5, 2, 4, 64];
const [LOGIN, WELCOME] = [hex(CONNECT[4]), hex(CONNACK[4])];
/** With Node's defaults, a handshake costs the load as much as the proxy, and no core is left for a second process. */
const FRUGAL_CLIENT = {
  secureContext: createSecureContext({ ca: [], ecdhCurve: 'X25519' }),
  rejectUnauthorized: false,
};

async function startProcesses(scope, count, settings) {
  const port = await freePort();
  const own = { ...settings, MQTTS_PORT: port, WSS_PORT: 'off', METRICS_PORT: 0, REUSE_PORT: count > 1 };
  const proxies = await Promise.all(Array.from({ length: count }, () => startProxy(scope, own)));
  // The log is written, but the load spends no time on it.
  for (const proxy of proxies) proxy.process.stdout.removeAllListeners('data').resume();
  return { port, cpu: () => proxies.reduce((sum, proxy) => sum + cpuTime(proxy.process.pid), 0) };
}

/** A full handshake, a login, and a close. */
async function logIn(port) {
  const socket = connect({ host: '127.0.0.1', port, ...FRUGAL_CLIENT }).setNoDelay();
  socket.write(LOGIN);
  const [answer] = await once(socket, 'data');
  socket.destroy();
  if (!answer.equals(WELCOME)) throw new Error(`a login was refused: ${answer.toString('hex')}`);
}

async function sample({ port, cpu }, seconds) {
  const [startedAt, cpuBefore, loadBefore] = [performance.now(), cpu(), cpuTime(process.pid)];
  let logins = 0;
  const visit = async () => {
    for (; performance.now() < startedAt + seconds * 1000; logins++) await logIn(port);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, visit));
  return {
    rate: (logins * 1000) / (performance.now() - startedAt),
    proxy: (cpu() - cpuBefore) / logins,
    load: (cpuTime(process.pid) - loadBefore) / logins,
  };
}

console.log(`Node ${process.version}, ${availableParallelism()} cores, load average ${loadavg()[0].toFixed(1)}
| Key | Processes | Logins a second | Proxies' CPU for each, µs | The load's, µs |
| --- | ---: | ---: | ---: | ---: |`);
for (const bits of [2048, 4096]) {
  await withScope(async (scope) => {
    const files = selfSigned(scope, '/CN=bench', `rsa:${bits}`);
    const TARGET = `mqtt://127.0.0.1:${(await startSink(scope)).port}`;
    const rows = [];
    for (const count of [1, 2]) {
      const group = await startProcesses(scope, count, { ...servingTls(files), TARGET, LOG_LEVEL: 'info' });
      await sample(group, WARM_UP_SECONDS);
      rows.push({ count, group, samples: [] });
    }
    for (let round = 0; round < ROUNDS; round++)
      for (const { group, samples } of rows) samples.push(await sample(group, SECONDS));

    const median = ({ samples }, key) =>
      Math.round(
        quantile(
          samples.map((one) => one[key]),
          0.5,
        ),
      );
    for (const row of rows) {
      const gain = row.count > 1 ? ` (${(median(row, 'rate') / median(rows[0], 'rate')).toFixed(2)}×)` : '';
      console.log(
        `| RSA-${bits} | ${row.count} | ${median(row, 'rate')}${gain} | ${median(row, 'proxy')} | ${median(row, 'load')} |`,
      );
    }
  });
}
