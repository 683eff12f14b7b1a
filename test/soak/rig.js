// What the soak runs against: devices ─► proxy ─► cable ─► Mosquitto, or for the control, devices ─► cable.

import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { startMosquitto } from '../support/brokers.js';
import { start } from '../support/child.js';
import { COMMAND, environment } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort, listen } from '../support/net.js';
import { passwordLine } from '../support/passwords.js';
import { startWebhook } from '../support/webhook.js';
import { PASSWORD } from './devices.js';

export async function startBroker(scope) {
  // When Mosquitto 2.0 restores more messages than may be in flight, it reorders and repeats them by itself.
  const config = `persistence true\npersistence_location ${tempFolder(scope)}/\nmax_queued_messages 0\nmax_inflight_messages 60000\nconnection_messages false`;
  let broker = await startMosquitto(scope, config);
  return {
    port: broker.port,
    /**
     * Uses SIGTERM, because Mosquitto saves its state only then. After SIGKILL it would lose messages even without a
     * proxy.
     */
    async restart() {
      await broker.stop('SIGTERM');
      broker = await startMosquitto(scope, config, broker.port);
    },
  };
}

/** A TCP relay. `cut()` makes it pass half of the next read, and reset that connection. */
export async function startCable(scope, target) {
  let cuts = 0;
  const carry = (from, to) => {
    from.on('error', () => {}).on('close', () => to.end());
    from.on('data', (chunk) => {
      if (cuts === 0) return void to.write(chunk);
      cuts--;
      from.destroy();
      to.write(chunk.subarray(0, chunk.length >> 1), () => to.destroy());
    });
  };
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: target, host: '127.0.0.1', noDelay: true });
    carry(near, far);
    carry(far, near);
  });
  return { port: await listen(scope, server), cut: () => void cuts++ };
}

export async function startGuardedProxy(scope, target) {
  const decide = ({ topic }) => ({ result: topic.endsWith('/refused') ? 'deny' : 'allow' });
  const webhook = await startWebhook(scope, decide);
  const port = await freePort();
  const [passwords, acl] = [
    tempFile(scope, 'passwords', passwordLine('soak', PASSWORD)),
    tempFile(scope, 'acl', ''),
  ];
  const env = environment({
    MQTT_PORT: port,
    TARGET: `mqtt://127.0.0.1:${target}`,
    PASSWORD_FILE: passwords,
    ACL_FILE: acl,
    ACL_URL: webhook.url,
    ACL_CACHE_TTL: '20ms',
    HOOK_TIMEOUT: '500ms',
    HANDLERS: fileURLToPath(new URL('gates.js', import.meta.url)),
  });
  const launch = async () => {
    const child = start(
      scope,
      process.execPath,
      ['--expose-gc', '--import', new URL('usage.js', import.meta.url).href, COMMAND],
      { env },
    );
    await child.printed(/"listening"/);
    // The packet log is read and discarded, so that its pipe never fills.
    child.process.stdout.removeAllListeners('data').resume();
    return child;
  };
  let proxy = await launch();
  const restart = async (signal) => {
    if (proxy.status) throw new Error(`the proxy ended by itself: ${proxy.stderr}`);
    await proxy.stop(signal);
    proxy = await launch();
  };

  return {
    port,
    restarts: { 'kill the proxy': () => restart('SIGKILL'), 'stop the proxy': () => restart('SIGTERM') },
    faults: {
      async 'stall the webhook'() {
        webhook.answer = (question) => sleep(700, decide(question));
        await sleep(600);
        webhook.answer = decide;
      },
      async 'block the log'() {
        proxy.process.stdout.pause();
        await sleep(600);
        proxy.process.stdout.resume();
      },
      'reload the files'() {
        writeFileSync(passwords, passwordLine('soak', PASSWORD));
        writeFileSync(acl, `user soak\ntopic deny other/${Date.now()}\n`);
        proxy.process.kill('SIGHUP');
      },
    },
    async usage() {
      webhook.server.closeAllConnections();
      await sleep(200);
      proxy.stderr = '';
      proxy.process.kill('SIGUSR2');
      return JSON.parse((await proxy.printed(/usage (.*)\n/))[1]);
    },
  };
}
