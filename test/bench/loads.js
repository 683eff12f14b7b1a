// Each load is `(proxy, sink, milliseconds) => figures`, and throws unless every message arrived whole.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { packet, string } from '../support/bytes.js';
import { cpuTime, residentMemory } from './contenders.js';
import { connectDevice, connectDevices, Tally, webSocketFrame } from './peers.js';

const BLOCK_SIZE = 64 * 1024;
/** The bytes in flight: enough to keep every proxy busy, and few enough for a slow one to finish. */
const WINDOW = 8 * 1024 * 1024;
const PROPERTIES = `26 02 00 00 00 3c 03 00 10 'application/json' 26 00 04 'site' 00 05 'north'`;

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];
}

function publish(topic, { qos = 0, version = 4, payloadSize = 64, isJson }) {
  const payload = isJson
    ? Buffer.from('{"celsius":21.5,"battery":87,"state":"ok","site":"north"}')
    : Buffer.alloc(payloadSize, 'x').fill(Tally.MARKER, payloadSize - 1);
  return packet(
    0x30 | (qos << 1),
    string(topic),
    qos ? '00 01' : '',
    version === 5 ? PROPERTIES : '',
    payload,
  );
}

/** Returns a function that gives one device's next block of pipelined messages, and how many that holds. */
function blocksFor(number, options) {
  const { topics = 16, webSocket, unique } = options;
  const topic = (index) =>
    `devices/u${number}/sensor-${String(index % topics).padStart(unique ? 8 : 2, '0')}`;
  const size = publish(topic(0), options).length;
  const count = Math.ceil(BLOCK_SIZE / size);
  const messages = Array.from({ length: count }, (_, index) => publish(topic(index), options));
  const block = Buffer.concat(webSocket ? messages.map(webSocketFrame) : messages);
  let serial = 0;
  const renamed = () => {
    const copy = Buffer.from(block);
    for (let at = 4 + topic(0).length - 8; at < copy.length; at += size, serial++) {
      for (let digit = 0; digit < 8; digit++) copy[at + digit] = 97 + ((serial >> (4 * digit)) & 15);
    }
    return copy;
  };
  return { count, size, next: unique ? renamed : () => block };
}

/** Runs `work`, which resolves to how many messages it sent, and measures the proxy's cost. */
async function measure({ pid }, tally, work) {
  tally.messages = tally.damaged = 0;
  const [cpu, startedAt] = [cpuTime(pid), performance.now()];
  const giveUp = setTimeout(() => assert.fail(`only ${tally.messages} messages arrived`), 60_000);
  const sent = await work();
  clearTimeout(giveUp);
  const seconds = (performance.now() - startedAt) / 1000;
  assert.deepEqual([tally.messages, tally.damaged], [sent, 0]);
  return { cpu: (cpuTime(pid) - cpu) / sent, rate: sent / seconds, memory: residentMemory(pid) };
}

async function disconnect(devices, sink) {
  for (const device of devices) device.destroy();
  for (let attempt = 0; sink.sockets?.size > 0 && attempt < 1000; attempt++) await sleep(10);
}

/** Devices pipeline QoS 0 messages as fast as the proxy reads them. With `downlink`, the broker sends instead. */
export function burst(options = {}) {
  return async (proxy, sink, milliseconds) => {
    const devices = await connectDevices(proxy.port, options.clients ?? 8, options);
    const senders = options.downlink ? [...sink.sockets] : devices;
    const tally = options.downlink ? new Tally() : sink.tally;
    if (options.downlink) for (const device of devices) tally.watch(device);
    const sources = senders.map((_, number) => blocksFor(number, options));

    const figures = await measure(
      proxy,
      tally,
      () =>
        new Promise((resolve) => {
          const deadline = performance.now() + milliseconds;
          let [sent, turn] = [0, 0];
          tally.onProgress = () => {
            const isOver = performance.now() >= deadline;
            while (!isOver && (sent - tally.messages) * sources[0].size < WINDOW) {
              senders[turn].write(sources[turn].next());
              sent += sources[turn].count;
              turn = (turn + 1) % senders.length;
            }
            if (isOver && tally.messages >= sent) resolve(sent);
          };
          tally.onProgress();
        }),
    );
    tally.onProgress = () => {};
    await disconnect(devices, sink);
    return figures;
  };
}

/** Each device has one QoS 1 message in flight. */
export function fleet(clients, options) {
  return async (proxy, sink, milliseconds) => {
    const devices = await connectDevices(proxy.port, clients, options);
    const trips = [];
    const converse = (device, number, deadline) =>
      new Promise((resolve) => {
        const message = publish(`devices/u${number}/state`, { qos: 1 });
        let sentAt;
        const send = () => {
          sentAt = performance.now();
          device.write(message);
        };
        device.on('data', () => {
          trips.push((performance.now() - sentAt) * 1000);
          if (sentAt < deadline) send();
          else resolve();
        });
        send();
      });
    const figures = await measure(proxy, sink.tally, async () => {
      const deadline = performance.now() + milliseconds;
      await Promise.all(devices.map((device, number) => converse(device, number, deadline)));
      return trips.length;
    });
    await disconnect(devices, sink);
    return { ...figures, p50: quantile(trips, 0.5), p99: quantile(trips, 0.99) };
  };
}

/** The broker sends each message of one topic to every device, and the next once all have it. */
export function fanOut(clients) {
  return async (proxy, sink, milliseconds) => {
    const [devices, tally, message] = [
      await connectDevices(proxy.port, clients),
      new Tally(),
      publish('fleet/all', {}),
    ];
    for (const device of devices) tally.watch(device);
    const figures = await measure(proxy, tally, async () => {
      let sent = 0;
      for (const deadline = performance.now() + milliseconds; performance.now() < deadline;) {
        for (const socket of sink.sockets) socket.write(message);
        sent += clients;
        await new Promise((resolve) => (tally.onProgress = () => tally.messages === sent && resolve()));
      }
      return sent;
    });
    await disconnect(devices, sink);
    return figures;
  };
}

/** Devices log in and leave, 32 at a time, while `standing` other devices stay connected. */
export function connects(standing = 0) {
  return async (proxy, sink, milliseconds) => {
    const devices = await connectDevices(proxy.port, standing);
    const tally = new Tally();
    const figures = await measure(proxy, tally, async () => {
      const deadline = performance.now() + milliseconds;
      const visit = async (_, number) => {
        for (; performance.now() < deadline; tally.messages++)
          (await connectDevice(proxy.port, number)).resetAndDestroy();
      };
      await Promise.all(Array.from({ length: 32 }, visit));
      return tally.messages;
    });
    await disconnect(devices, sink);
    return figures;
  };
}

/** Measures how much a fresh proxy's memory grows for each device that connects and then stays idle. */
export function idle(clients, options) {
  return async (proxy, sink) => {
    await sleep(500);
    const before = residentMemory(proxy.pid);
    const devices = await connectDevices(proxy.port, clients, options);
    await sleep(2000);
    assert.equal(sink.sockets.size, clients);
    const memory = residentMemory(proxy.pid);
    await disconnect(devices, sink);
    return { memory, each: (memory - before) / clients };
  };
}
