import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, runCommand } from '../support/command.js';
import { freePort, listen } from '../support/net.js';
import { startInspected } from './support.js';

async function startTail(t, args, settings = {}) {
  const tail = start(t, process.execPath, [COMMAND, 'tail', ...args], { env: environment(settings) });
  await tail.printed(/following http:\/\/127\.0\.0\.1:\d+\n/);
  return tail;
}

test("it finds the inspector by the proxy's variables, and follows one device", async (t) => {
  const { url, port } = await startInspected(t, { token: 'sesame' });
  const settings = { INSPECTOR_HOST: '0.0.0.0', INSPECTOR_PORT: port, INSPECTOR_TOKEN: 'sesame' };
  const tail = await startTail(t, ['--client', 'lamp', '--type', 'publish'], settings);
  await (await connectClient(t, url, { clientId: 'other' })).publishAsync('noise', '', { qos: 1 });
  const lamp = await connectClient(t, url, { clientId: 'lamp' });
  lamp.publish('old', '7', { retain: true });
  lamp.publish('admin/a', Buffer.of(0xff, 0));
  await tail.printed(/closed\)\n/);
  assert.deepEqual(tail.stdout.replace(/^[\d:.]{12} #\d+ +/gm, '').split('\n'), [
    'lamp             → PUBLISH     rewritten old ⇒ new retain 7',
    'lamp             → PUBLISH     denied    admin/a 0xff00 (rules: admin/ is closed)',
    '',
  ]);
});

test("a device's escape codes and line breaks reach the terminal as text, in both formats", async (t) => {
  const { url, port } = await startInspected(t);
  const args = ['--url', `http://127.0.0.1:${port}`, '--topic', 'a/#'];
  const [plain, json] = await Promise.all([startTail(t, args), startTail(t, [...args, '--json'])]);
  const text = 'x\x1b[2J\n\u009b\u202e';
  (await connectClient(t, url, { clientId: text })).publish(`a/${text}`, text);
  for (const tail of [plain, json]) {
    await tail.until(() => tail.stdout.endsWith('\n'));
    assert.match(tail.stdout, /^[ -~→]+\n$/);
  }
  const { clientId, topic, payload } = JSON.parse(json.stdout);
  assert.deepEqual([clientId, topic, payload.preview], [text, `a/${text}`, text]);
});

test('it ends quietly when its output pipe is closed', async (t) => {
  const { url, port } = await startInspected(t);
  const tail = await startTail(t, [], { INSPECTOR_PORT: port });
  tail.process.stdout.destroy();
  await connectClient(t, url);
  const { code, stderr } = await tail.ended();
  assert.deepEqual([code, stderr.split('\n').length], [0, 2]);
});

test('it reports lost packets and a lost connection to the proxy', async (t) => {
  const server = createServer((_request, response) => {
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    response.write('event: lost\ndata: {"count":12}\n\n');
  });
  const tail = await startTail(t, ['--json'], { INSPECTOR_PORT: await listen(t, server) });
  await tail.printed(/12 packets were not shown/);
  server.closeAllConnections();
  const { code, stdout, stderr } = await tail.ended();
  assert.deepEqual([code, stdout], [1, '']);
  assert.match(stderr, /lost the connection to http:/);
});

test('it says why it cannot follow', async (t) => {
  const { port } = await startInspected(t, { token: 'sesame' });
  const stranger = await listen(
    t,
    createServer((_request, response) => response.end()),
  );
  for (const [args, settings, why] of [
    [[], {}, /set MPROXY_INSPECTOR_PORT, or give --url/],
    [['--url', 'localhost:1'], {}, /--url: expected an http/],
    [[], { INSPECTOR_PORT: await freePort() }, /cannot follow .* ECONNREFUSED/],
    [[], { INSPECTOR_PORT: stranger }, /answered 200, and does not look like an inspector/],
    [[], { INSPECTOR_PORT: port }, /needs its token/],
    [[], { INSPECTOR_PORT: port, INSPECTOR_TOKEN: 'sesam' }, /the token is wrong/],
    [['--topic', 'a#'], { INSPECTOR_PORT: port, INSPECTOR_TOKEN: 'sesame' }, /topic must be a topic filter/],
  ]) {
    const { code, stderr } = await runCommand(['tail', ...args], settings);
    assert.equal(code, 1);
    assert.match(stderr, why);
    assert.doesNotMatch(stderr, /sesam/);
  }
});
