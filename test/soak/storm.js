// A fleet that logs in with passwords loses its proxy, and then all devices reconnect at once.

import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { startMosquitto } from '../support/brokers.js';
import { packet, string } from '../support/bytes.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/net.js';
import { passwordLine } from '../support/passwords.js';
import { withScope } from '../support/scope.js';
import { Waiter } from '../support/waiting.js';

const CLIENTS = 5000;
/** The same as `mproxy passwd` uses. */
const ITERATIONS = 1000;
/** MQTT.js's and Mosquitto's default. */
const RETRY_PAUSE = 1000;

/** Devices that retry a lost connection, and take a refusal as final. */
class Fleet {
  connected = 0;
  refused = 0;
  attempts = 0;
  #waiter = new Waiter();
  #sockets = new Set();
  #isOver = false;

  constructor(port) {
    for (let number = 0; number < CLIENTS; number++) this.#connect(port, string(`u${number}`));
  }

  async reaches(count) {
    await this.#waiter.until(
      () => this.connected === count || this.refused,
      () => `${this.connected} connected`,
      120_000,
    );
    assert.equal(this.refused, 0);
  }

  stop() {
    this.#isOver = true;
    for (const socket of this.#sockets) socket.destroy();
  }

  #connect(port, name) {
    if (this.#isOver) return;
    this.attempts++;
    let code;
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    this.#sockets.add(socket);
    socket.write(packet(0x10, "00 04 'MQTT' 04 c2 01 2c", name, name, string('secret')));
    socket.on('data', (connack) => {
      this[(code = connack[3]) === 0 ? 'connected' : 'refused']++;
      this.#waiter.notify();
    });
    socket.on('close', () => {
      this.#sockets.delete(socket);
      if (code === 0) this.connected--;
      if (!code) setTimeout(() => this.#connect(port, name), RETRY_PAUSE);
      this.#waiter.notify();
    });
  }
}

export function storm() {
  return withScope(async (scope) => {
    const line = passwordLine('', 'secret', ITERATIONS);
    const settings = {
      TARGET: (await startMosquitto(scope, 'connection_messages false')).url,
      PASSWORD_FILE: tempFile(
        scope,
        'passwords',
        Array.from({ length: CLIENTS }, (_, number) => `u${number}${line}`).join(''),
      ),
      MQTT_PORT: await freePort(),
      LOG_LEVEL: 'info',
    };
    let proxy = await startProxy(scope, settings);
    const fleet = new Fleet(proxy.port);
    scope.after(() => fleet.stop());
    await fleet.reaches(CLIENTS);

    const results = {};
    for (const signal of ['SIGTERM', 'SIGKILL']) {
      await proxy.stop(signal);
      await fleet.reaches(0);
      // Do this before the start, because the first clients connect before this process reads that the proxy is
      // listening.
      const [startedAt, attempts] = [performance.now(), fleet.attempts];
      proxy = await startProxy(scope, settings);
      await fleet.reaches(CLIENTS);
      const seconds = Number(((performance.now() - startedAt) / 1000).toFixed(1));
      results[`after ${signal}`] = { clients: fleet.connected, attempts: fleet.attempts - attempts, seconds };
    }
    console.table(results);
  });
}
