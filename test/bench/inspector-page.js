// Measures the proxy and the page under load, on loopback, for about a minute and a half. Linux only.
// Run it after a build: node test/bench/inspector-page.js

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { generate } from 'mqtt-packet';
import { startMosquitto } from '../support/brokers.js';
import { startProxy } from '../support/command.js';
import { withScope } from '../support/scope.js';
import { launchChromium } from '../inspector/support.js';

const CLIENTS = 8000;
const MESSAGES_PER_SECOND = 20_000;
const PHASE = 10_000;
const CONNECTS_AT_ONCE = 100;

async function connectDevice(t, port, number) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  t.after(() => socket.destroy());
  socket.write(generate({ cmd: 'connect', clientId: `device-${number}`, keepalive: 0 }));
  await once(socket, 'data');
  const payload = JSON.stringify({ device: number, celsius: 21.5, humidity: 44, battery: 0.93 });
  const message = generate({ cmd: 'publish', topic: `site/${number % 80}/device-${number}/state`, payload });
  return () => socket.write(message);
}

/** Each device publishes in turn, to a topic of its own. */
async function startLoad(t, settings) {
  const proxy = await startProxy(t, {
    TARGET: (await startMosquitto(t)).url,
    LOG_LEVEL: 'info',
    ...settings,
  });
  const devices = [];
  while (devices.length < CLIENTS) {
    const batch = Array.from({ length: CONNECTS_AT_ONCE }, (_, index) =>
      connectDevice(t, proxy.port, devices.length + index),
    );
    devices.push(...(await Promise.all(batch)));
  }
  const start = performance.now();
  let sent = 0;
  const timer = setInterval(() => {
    const due = ((performance.now() - start) / 1000) * MESSAGES_PER_SECOND;
    while (sent < due) devices[sent++ % CLIENTS]();
  }, 10);
  t.after(() => clearInterval(timer));
  await sleep(PHASE / 2);
  return proxy;
}

function cpuMilliseconds({ process: { pid } }) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'latin1').split(' ').slice(13, 15);
  return (Number(user) + Number(system)) * 10;
}

async function phase(proxy, during = () => sleep(PHASE)) {
  const [start, cpuAtStart] = [performance.now(), cpuMilliseconds(proxy)];
  const figures = await during();
  const share = (cpuMilliseconds(proxy) - cpuAtStart) / (performance.now() - start);
  return { 'proxy CPU %': Math.round(100 * share), ...figures };
}

/** Presses a key ten times a second. Chromium's Event Timing tells how long each took to reach the screen. */
async function usePage(page, inspector, view, key) {
  await page.goto(`${inspector}?view=${view}`);
  await page.getByRole('grid').focus();
  const opened = await page.evaluate(() => Math.round(performance.now()));
  const observed = await page.evaluateHandle(() => {
    const durations = [];
    const note = (list) =>
      list.getEntriesByName('keydown').forEach(({ duration }) => durations.push(duration));
    new PerformanceObserver(note).observe({ type: 'event', durationThreshold: 16 });
    return durations;
  });
  let presses = 0;
  for (const end = performance.now() + PHASE; performance.now() < end; presses++)
    await Promise.all([page.keyboard.press(key), sleep(100)]);

  // Chromium does not report faster key presses, so they count as the threshold.
  const slowestFirst = (await observed.jsonValue()).sort((one, other) => other - one);
  const exceededBy = (share) => slowestFirst[Math.floor(presses * share)] ?? 16;
  const { timeline } = await (await fetch(`${inspector}api/overview`)).json();
  const messages = timeline.messages.slice(-PHASE / 1000).reduce((sum, count) => sum + count);
  return {
    'messages/s': Math.round((messages * 1000) / PHASE),
    'opens in ms': opened,
    'median ms': exceededBy(0.5),
    'p95 ms': exceededBy(0.05),
    'worst ms': exceededBy(0),
  };
}

const results = { 'inspector off': await withScope(async (t) => phase(await startLoad(t, {}))) };
await withScope(async (t) => {
  const browser = await launchChromium();
  t.after(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1440, height: 900 } });
  const proxy = await startLoad(t, { INSPECTOR_PORT: 0 });
  results['on, no viewer'] = await phase(proxy);
  // Selecting a row would pause the packets, so that view gets a key that only moves the focus.
  for (const [view, key] of [
    ['packets', 'Tab'],
    ['clients', 'ArrowDown'],
    ['topics', 'ArrowDown'],
  ])
    results[view] = await phase(proxy, () => usePage(page, proxy.started.inspector, view, key));
});
console.table(results);
