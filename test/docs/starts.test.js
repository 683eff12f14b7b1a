import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { readSettings } from '../../dist/lib/config/environment.js';
import { routesOf } from '../../dist/lib/config/routes.js';
import { startsIn } from './starts.js';

const ROOT = new URL('../../', import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), 'utf8');
const filesIn = (folder, ending) =>
  readdirSync(new URL(folder, ROOT))
    .filter((name) => name.endsWith(ending))
    .map((name) => `${folder}/${name}`);
const block = (text, language = 'sh') => `\`\`\`${language}\n${text}\n\`\`\`\n`;
const faults = (page) => [...startsIn(page)].map(({ fault }) => fault);

test('every example that starts the proxy works beside a broker on 1883', () => {
  const usageOf = (path) =>
    block([...read(path).matchAll(/^\/\/ {3}(.*)/gm)].map(([, line]) => line).join('\n'));
  const starts = [
    ...['README.md', ...filesIn('docs', '.md')].map((path) => [path, read(path)]),
    ...filesIn('docs/examples', '.js').map((path) => [path, usageOf(path)]),
  ].flatMap(([path, page]) => [...startsIn(page)].map((start) => ({ path, ...start })));
  assert.ok(starts.length > 30);
  assert.deepEqual(
    starts.filter(({ fault }) => fault),
    [],
  );
});

test('an example that collides with that broker, or misses it, is found', () => {
  const takes = /takes the broker's 1883/;
  for (const [page, fault] of [
    [block('mproxy'), takes],
    [block("MPROXY_LOG_TOPICS='a/#' mproxy   # --target localhost:1883 --mqtt-port 1884"), takes],
    [block('$ npm start & old=$!', 'console'), takes],
    [
      block('export MPROXY_TARGET=localhost:1883 MPROXY_MQTT_PORT=1884') + block('mproxy --audit-only'),
      takes,
    ],
    [block('echo MPROXY_TARGET=localhost:1884 > env\nsystemctl enable --now mproxy@9464'), takes],
    [block('docker run --publish 1883:1883 mproxy'), takes],
    [block('docker run --network host mproxy'), takes],
    [
      block("listeners: [{ url: 'mqtt://127.0.0.1:1883' }],\n  target: 'mqtt://localhost:1884',", 'js'),
      takes,
    ],
    [block('mproxy --target localhost:1883'), /would dial itself/],
    [block('mproxy --mqtt-port 1885'), /seeks the broker on 1884/],
    [block('mproxy check'), /seeks the broker on 1884/],
  ]) {
    assert.match(faults(page).join(), fault, page);
  }
  assert.deepEqual(faults(block('listener 1884 127.0.0.1', 'text') + block('mproxy')), [undefined]);
});

test('with the listener on 1884 and no broker named, the error suggests a command that works', () => {
  assert.throws(
    () => routesOf(readSettings({ MPROXY_MQTT_PORT: '1884' }).settings),
    /name your broker, as in: mproxy --target mqtt:\/\/localhost:1883 --mqtt-port 1884$/,
  );
});
