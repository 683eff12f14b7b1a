// Reconnect storms. Each load runs until all its devices are accepted, while a device that is already connected sends
// pings.

import { execFileSync } from 'node:child_process';
import { createSecureContext } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { startMosquitto } from '../support/brokers.js';
import { selfSigned, servingTls } from '../support/certificates.js';
import { start } from '../support/child.js';
import { tempFile } from '../support/files.js';
import { passwordLine } from '../support/passwords.js';
import { withScope } from '../support/scope.js';
import { cpuTime, haproxy, mproxy, PROXY_CORE, residentMemory, startPinned } from './contenders.js';
import { quantile } from './loads.js';
import { PASSWORD } from './peers.js';
import { returningFleet } from './returning-fleet.js';

/** How long a device waits for its CONNACK, in milliseconds. */
const [IMPATIENT, PATIENT] = [3000, 600_000];
const QUIET = 'connection_messages false';

const script = (name) => fileURLToPath(new URL(name, import.meta.url));

function storm({ tls, isHalved, ...fleet }) {
  return ({ pid, port, brokerPid }) =>
    withScope(async (scope) => {
      const secureContext = tls && createSecureContext({ ca: tls.cert });
      const comeBack = await returningFleet(scope, port, { ...fleet, secureContext });
      const pingerArgs = [script('pinger.js'), port, fleet.devices, ...(tls ? [tls.certFile] : [])];
      const pinger = start(scope, process.execPath, pingerArgs);
      await pinger.printed(/\n/);
      if (isHalved) {
        scope.after(() => process.kill(pid, 'SIGCONT'));
        await startPinned(scope, process.execPath, [script('half-core.js'), pid]).printed(/halved/);
      }
      const spent = () => cpuTime(pid) + (brokerPid ? cpuTime(brokerPid) : 0);
      const before = spent();
      const figures = await comeBack();
      const busy = (spent() - before) / 1e6;
      const pings = (await pinger.stop('SIGTERM')).stdout.trim().split('\n').map(Number);
      const [ping, worstPing] = [quantile(pings, 0.99), quantile(pings, 1)];
      return { ...figures, busy, ping, worstPing, memory: residentMemory(pid) };
    });
}

function rsaCertificate(scope, bits) {
  const own = selfSigned(scope, '/CN=proxy', `rsa:${bits}`, 'IP:127.0.0.1');
  return { ...own, pem: own.cert + own.key };
}

/** A password file for the fleet and for the device that pings. */
function passwords(scope, devices, iterations) {
  const line = passwordLine('', PASSWORD, iterations);
  return tempFile(
    scope,
    'passwords',
    Array.from({ length: devices + 1 }, (_, user) => `u${user}${line}`).join(''),
  );
}

/** HAProxy cannot check MQTT passwords, so a Mosquitto on the same core checks them. */
function haproxyAndMosquitto(file) {
  return async (scope) => {
    const broker = await startMosquitto(scope, `${QUIET}\npassword_file ${file}`);
    execFileSync('taskset', ['-a', '-p', '-c', PROXY_CORE, String(broker.process.pid)]);
    return { ...(await haproxy()(scope, broker.port)), brokerPid: broker.process.pid };
  };
}

function workload(rows) {
  return { rows, isFresh: true, repeats: 1, broker: (scope) => startMosquitto(scope, QUIET) };
}

function patientAndNot(contenders, fleet) {
  return workload(
    Object.entries(contenders).flatMap(([name, contender]) => [
      [`${name}, patient`, contender, storm({ ...fleet, patience: PATIENT })],
      [`${name}, impatient`, contender, storm({ ...fleet, patience: IMPATIENT })],
    ]),
  );
}

/**
 * Each workload is a function, because its keys take seconds to generate. `scale` multiplies the size of each fleet.
 */
export function storms(scope, scale) {
  const sized = (devices, seconds) => ({
    devices: Math.ceil(devices * scale),
    limit: seconds * 1000,
  });
  return {
    'storm-tls'() {
      const tls = rsaCertificate(scope, 4096);
      const contenders = { mproxy: mproxy(servingTls(tls), 'MQTTS_PORT'), HAProxy: haproxy(tls.pem) };
      return patientAndNot(contenders, { ...sized(2000, 45), tls });
    },
    'storm-passwords'() {
      const fleet = sized(300, 45);
      const file = passwords(scope, fleet.devices, 100_000);
      const contenders = {
        mproxy: mproxy({ PASSWORD_FILE: file }),
        'HAProxy and Mosquitto': haproxyAndMosquitto(file),
      };
      return patientAndNot(contenders, fleet);
    },
    'storm-half-core'() {
      const [tls, fleet] = [rsaCertificate(scope, 2048), sized(9000, 150)];
      const settings = { ...servingTls(tls), PASSWORD_FILE: passwords(scope, fleet.devices, 1000) };
      const load = storm({ ...fleet, tls, patience: IMPATIENT, isHalved: true });
      return workload([
        ['mproxy, TLS and passwords', mproxy(settings, 'MQTTS_PORT'), load],
        ['HAProxy, TLS alone', haproxy(tls.pem), load],
      ]);
    },
  };
}
