// The proxies under test. Each is `(scope, targetPort) => { pid, port }`, and runs on the proxy's core.

import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { start } from '../support/child.js';
import { COMMAND, environment } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort, freePorts } from '../support/net.js';
import { findProgram } from '../support/programs.js';

export const [PROXY_CORE, LOAD_CORE] = ['0', '1'];

/** The time that all of a process's threads have spent on a CPU, in microseconds. */
export function cpuTime(pid) {
  const nanoseconds = (task) =>
    Number(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'latin1').split(' ')[0]);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + nanoseconds(task), 0) / 1000;
}

/** In bytes. */
export function residentMemory(pid) {
  return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]) * 1024;
}

export function startPinned(scope, program, args, options) {
  return start(scope, 'taskset', ['-c', PROXY_CORE, findProgram(program) ?? program, ...args], options);
}

async function launch(scope, port, program, args, options) {
  const child = startPinned(scope, program, args, { stdio: ['ignore', 'ignore', 'pipe'], ...options });
  for (let attempt = 0; attempt < 500 && !child.status; attempt++) {
    const probe = connect(port, '127.0.0.1');
    const isUp = await once(probe, 'connect').catch(() => false);
    probe.destroy();
    if (isUp) return { pid: child.process.pid, port };
    await sleep(20);
  }
  throw new Error(`${program} did not start: ${child.stderr}`);
}

/** `listener` is the port setting of the listener that receives the load. */
export function mproxy(settings = {}, listener = 'MQTT_PORT') {
  const contender = async (scope, target, command = COMMAND) => {
    const [port, metricsPort] = await freePorts(2);
    const own = typeof settings === 'function' ? await settings(scope) : settings;
    const env = environment({
      LOG_LEVEL: 'info',
      METRICS_PORT: metricsPort,
      WS_PORT: 'off',
      TARGET: `mqtt://127.0.0.1:${target}`,
      [listener]: port,
      ...own,
    });
    return launch(scope, port, process.execPath, [command], { env });
  };
  return Object.assign(contender, { isOurs: true });
}

export function haproxy(pem) {
  return async (scope, target) => {
    const port = await freePort();
    const tls = pem ? `ssl crt ${tempFile(scope, 'server.pem', pem)}` : '';
    const config = `global\n nbthread 1\n maxconn 9500\nlisten mqtt\n mode tcp\n maxconn 9500\n timeout connect 10s
 timeout client 10m\n timeout server 10m\n bind 127.0.0.1:${port} ${tls}\n server broker 127.0.0.1:${target}\n`;
    return launch(scope, port, 'haproxy', ['-db', '-f', tempFile(scope, 'haproxy.cfg', config)]);
  };
}

export async function nginx(scope, target) {
  const port = await freePort();
  const config = `load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off; master_process off; pid ${join(tempFolder(scope), 'pid')}; error_log stderr;
events { worker_connections 18000; }
stream { server { listen 127.0.0.1:${port} backlog=4096; proxy_pass 127.0.0.1:${target}; } }`;
  return launch(scope, port, 'nginx', ['-e', 'stderr', '-c', tempFile(scope, 'nginx.conf', config)]);
}

export function nodeRelay(kind, pem) {
  return async (scope, target) => {
    const port = await freePort();
    return launch(scope, port, process.execPath, [
      fileURLToPath(new URL('node-relays.js', import.meta.url)),
      kind,
      port,
      target,
      ...(pem ? [tempFile(scope, 'server.pem', pem)] : []),
    ]);
  };
}
