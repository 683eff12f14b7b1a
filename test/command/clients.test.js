import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { packet, string } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, runCommand } from '../support/command.js';
import { freePort, listen } from '../support/net.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';

const urlFlags = (...urls) => urls.flatMap((url) => ['--url', url]);
const parsed = ({ stdout }) => stdout.trim().split('\n').map(JSON.parse);
const cellsOf = ({ stdout }) =>
  stdout
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/ {2,}/));

async function startInspected(t, settings) {
  const broker = await startSilentBroker(t);
  const proxy = await startHere(t, { TARGET: broker.url, LOG_LEVEL: 'info', INSPECTOR_PORT: 0, ...settings });
  proxy.connect = async (id, user) => {
    const socket = rawClient(
      t,
      proxy.port,
      packet(0x10, "00 04 'MQTT' 04 82 00 3c", string(id), string(user)),
    );
    await socket.packets.first();
    const { packets } = broker.sockets.at(-1);
    socket.publish = (count) => {
      const total = packets.length + count;
      socket.write(Buffer.concat(Array(count).fill(packet(0x30, string('t')))));
      return packets.atLeast(total);
    };
    return socket;
  };
  return proxy;
}

/** A server that answers each request with the JSON of what `answer` returns for its number, from 1. */
async function startFront(t, answer) {
  let count = 0;
  const server = createServer(async ({ url }, response) => {
    const body = await answer(++count, url);
    response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  return `http://127.0.0.1:${await listen(t, server)}`;
}

/** A URL for the proxy's inspector at which `action` runs between the command's two samples. */
function whileMeasuring(t, proxy, action) {
  return startFront(t, async (count, path) => {
    if (count % 2 === 0) await action();
    return (await fetch(new URL(path, proxy.started.inspector))).json();
  });
}

const clients = (...args) => runCommand(['clients', '--seconds', '0.01', ...args]);

test('clients ranks by present traffic, and counts connections that came and went', async (t) => {
  const proxy = await startInspected(t);
  await (await proxy.connect('was-busy', 'a')).publish(1000);
  const flood = await proxy.connect('flood', 'b');
  const url = await whileMeasuring(t, proxy, async () => {
    await flood.publish(100);
    for (const count of [1, 2]) {
      const brief = await proxy.connect('brief', 'c');
      await brief.publish(25);
      brief.end();
      await proxy.logged({ msg: 'closed' }, count);
    }
  });
  const rows = parsed(await clients('--json', '--url', url));
  const [{ uplinkMessagesPerSecond: top }] = rows;
  assert.deepEqual(
    rows.map((row) => [
      row.clientIds[0],
      row.connections,
      Math.round((100 * row.uplinkMessagesPerSecond) / top),
    ]),
    [
      ['flood', 1, 100],
      ['brief', 0, 50],
      ['was-busy', 1, 0],
    ],
  );
  assert.deepEqual(
    rows.map(({ connectsPerSecond }) => connectsPerSecond > 0),
    [false, true, false],
  );
});

test('clients sums a user over processes, and says what it left out', async (t) => {
  const proxies = [await startInspected(t), await startInspected(t)];
  await proxies[0].connect('other', 'bob');
  for (const [index, proxy] of proxies.entries()) await proxy.connect(`d${index}`, 'tenant');
  const urls = urlFlags(...proxies.map(({ started }) => started.inspector), proxies[0].started.inspector);
  const result = await clients(...urls, '--by', 'user', '--sort', 'connections', '--limit', '1');
  const [headings, ...rows] = cellsOf(result);
  assert.deepEqual(headings.slice(6), ['CONNECTIONS', 'CLIENT', 'USER', 'ADDRESS', 'INSPECTOR']);
  assert.deepEqual(rows, [
    ['0', '0', '0', '0', '0', '0', '2', '(2 ids)', 'tenant', '127.0.0.1', '(2 inspectors)'],
  ]);
  assert.match(result.stderr, /first 1 of 2 rows/);
  assert.deepEqual(parsed(await clients(...urls, '--user', 'b*', '--json'))[0].clientIds, ['other']);
});

test('tenants that use the same client id have a row each', async (t) => {
  const proxy = await startInspected(t, { CLIENT_ID_PREFIX: '%u:' });
  await proxy.connect('pump', 'quiet');
  const flood = await proxy.connect('pump', 'loud');
  const rows = parsed(
    await clients('--json', '--url', await whileMeasuring(t, proxy, () => flood.publish(9))),
  );
  assert.deepEqual(
    rows.map(({ usernames }) => usernames),
    [['loud'], ['quiet']],
  );
});

test('a flood that a rate limit holds back can be found', async (t) => {
  const proxy = await startInspected(t, { MAX_PUBLISH_RATE: 100 });
  await proxy.connect('calm', 'a');
  const flood = await proxy.connect('flood', 'b');
  const url = await whileMeasuring(t, proxy, () => flood.publish(150));
  const rows = parsed(await clients('--json', '--sort', 'throttled', '--url', url));
  assert.deepEqual(
    rows.map(({ clientIds, throttledPerSecond }) => [...clientIds, throttledPerSecond > 0]),
    [
      ['flood', true],
      ['calm', false],
    ],
  );
  assert.match((await clients('--url', url)).stderr, /--sort throttled/);
});

test('kick closes the connections of a user in every process, and no others', async (t) => {
  const settings = { INSPECTOR_TOKEN: 'a-token-that-is-long-enough' };
  const proxies = [await startInspected(t, settings), await startInspected(t, settings)];
  await proxies[0].connect('other', 'tenant-2');
  const sockets = [await proxies[0].connect('d0', 'tenant'), await proxies[1].connect('d1', 'tenant')];
  const kick = ['kick', ...urlFlags(...proxies.map(({ started }) => started.inspector)), '--user', 'tenant'];
  assert.match((await runCommand(kick)).stderr, /needs its token[^]*2 of 2 inspectors/);

  const result = await runCommand([...kick, '--json'], settings);
  assert.deepEqual([result.code, ...parsed(result).map(({ clientId }) => clientId)], [0, 'd0', 'd1']);
  await Promise.all(sockets.map(({ ended }) => ended));
  assert.equal((await proxies[0].logged({ msg: 'closed' })).kind, 'by-operator');
  const again = await runCommand(kick, settings);
  assert.deepEqual([again.code, again.stderr], [1, 'mproxy: no connected client matches\n']);
  assert.equal(proxies[0].lines().filter(({ msg }) => msg === 'closed').length, 1);
});

test('an inspector that does not answer is named, and the others are still used', async (t) => {
  const proxy = await startInspected(t);
  await proxy.connect('d', 'u');
  const down = `http://127.0.0.1:${await freePort()}`;
  const stranger = await startFront(t, () => ({ hello: 1 }));
  const urls = urlFlags(down, proxy.started.inspector, stranger);
  for (const [result, consequence] of [
    [await clients(...urls), 'are not listed'],
    [await runCommand(['kick', '--client', 'd', ...urls]), 'may still be connected'],
  ]) {
    assert.equal(result.code, 1);
    assert.match(result.stdout, /\bd +u +127/);
    assert.ok(
      result.stderr.includes(`cannot ask ${down}`) && result.stderr.includes(`${stranger} does not look`),
    );
    assert.ok(result.stderr.endsWith(`2 of 3 inspectors did not answer, so their clients ${consequence}\n`));
  }
});

test('clients refuses a URL that leads to another process each time', async (t) => {
  const url = await startFront(t, (count) => ({
    clients: [{ connection: count, since: '2020-01-01T00:00:00Z' }],
  }));
  const { code, stderr } = await clients('--url', url);
  assert.equal(code, 1);
  assert.match(stderr, /leads to several processes/);
});

test("devices' text cannot act on the terminal or forge a row", async (t) => {
  const proxy = await startInspected(t);
  const evil = `EVIL\x1b[2J\n9  \u009b\u202e${'x'.repeat(5000)}`;
  for (const args of [['clients', '--seconds', '0.01'], ['kick']]) {
    for (const format of [[], ['--json']]) {
      const socket = await proxy.connect(evil, evil);
      const { stdout } = await runCommand([
        ...args,
        ...format,
        '--user',
        'EVIL*',
        '--url',
        proxy.started.inspector,
      ]);
      assert.match(stdout, /"EVIL\\u001b/);
      assert.doesNotMatch(stdout, /[^\P{Cc}\n]|\u202e|^9/mu);
      assert.ok(format.length > 0 || stdout.length < 1000);
      socket.destroy();
    }
  }
});

test('bad flags name their cause, and disconnect nobody', async (t) => {
  const proxy = await startInspected(t);
  await proxy.connect('d', 'u');
  for (const [args, cause] of [
    [['kick'], /say whom/],
    [['kick', '--client', '', '--user', 'u'], /--client needs a value/],
    [['kick', '--client', '*'], /every client/],
    [['kick', '--client', 'other', '--client', 'd'], /--client can be given only once/],
    [['clients', '--sort', 'age'], /--sort must be one of messages/],
    [['clients', '--seconds', 'x'], /--seconds must be/],
    [['clients', '--limit', '0'], /--limit must be/],
  ]) {
    const { code, stderr } = await runCommand([...args, '--url', proxy.started.inspector]);
    assert.equal(code, 1);
    assert.match(stderr, cause);
  }
  assert.doesNotMatch(proxy.stdout, /closed/);
});

test('tail follows one user', async (t) => {
  const proxy = await startInspected(t);
  const args = [COMMAND, 'tail', '--user', 'alice', '--url', proxy.started.inspector];
  const tail = start(t, process.execPath, args, { env: environment({}) });
  await tail.until(() => tail.stderr.includes('following'));
  await proxy.connect('of-bob', 'bob');
  await proxy.connect('of-alice', 'alice');
  await tail.printed(/of-alice.*CONNACK/);
  assert.doesNotMatch(tail.stdout, /of-bob/);
});
