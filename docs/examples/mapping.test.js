// Tests the handler in mapping.js: first by calling its gate, and then through a real proxy.
//
//   node --test docs/examples/mapping.test.js

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import mapping from './mapping.js';
import { startTestProxy } from './test-proxy.js';

test('converts an old reading', async () => {
  const message = { topic: 'legacy/hall', payload: Buffer.from('{"t":215}') };
  assert.equal(await mapping.authPublish({ id: 'old-1' }, message), undefined);
  assert.equal(message.topic, 'sensors/hall/temperature');
  assert.deepEqual(JSON.parse(message.payload), { celsius: 21.5, device: 'old-1' });
});

test('denies a reading that is not JSON', async () => {
  const message = { topic: 'legacy/hall', payload: Buffer.from('{"t":') };
  const verdict = await mapping.authPublish({ id: 'old-1' }, message);
  assert.deepEqual(verdict, { deny: 'expected {"t": number}', code: 0x99 });
});

test('a subscriber gets only the valid reading', { timeout: 10_000 }, async (t) => {
  const denials = [];
  const recorder = { denial: (_client, { topic }) => denials.push(topic) };
  const connect = await startTestProxy(t, [mapping, recorder]);
  const sensor = await connect({ clientId: 'old-1' });
  const dashboard = await connect();
  await dashboard.subscribeAsync('#');

  sensor.publish('legacy/attic', 'not JSON');
  sensor.publish('legacy/hall', '{"t":215}');

  const [topic] = await once(dashboard, 'message');
  assert.equal(topic, 'sensors/hall/temperature');
  assert.deepEqual(denials, ['legacy/attic']);
});
