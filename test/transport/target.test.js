// What handlers do to real connections: choosing the broker, and cutting the line.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { SecureContexts } from '../../dist/lib/transport/secure-contexts.js';
import { startAedes } from '../support/brokers.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { startLibrary } from '../support/library.js';
import { freePort } from '../support/net.js';
import { needs } from '../support/programs.js';
import { Recording } from '../support/waiting.js';

const OPENSSL = needs('openssl');
const choosing = (targets) => ({ authConnect: ({ id }, request) => void (request.target = targets[id]) });

test("a client can have an identity of its own, and a bare URL gets the listener's", OPENSSL, async (t) => {
  const authority = createAuthority(t);
  const identity = (name) => ({ ...authority.issue(`/CN=${name}`), ca: authority.cert });
  const { url, connects } = await startLibrary(t, (await startAedes(t)).url, {
    listener: { url: 'mqtts://127.0.0.1:0', tls: identity('broker') },
  });
  const usual = { url: 'mqtts://other.invalid', servername: 'usual.invalid', tls: identity('proxy') };
  const proxy = await startLibrary(t, usual, {
    handlers: [choosing({ bare: url, own: { url, tls: identity('tenant') } })],
  });
  for (const clientId of ['bare', 'own']) await connectClient(t, proxy.url, { clientId });
  assert.deepEqual(
    connects.map(({ certificate }) => certificate.subject),
    ['CN=proxy', 'CN=tenant'],
  );
});

test('a target that cannot be used fails its own client only, and is not quoted', async (t) => {
  const targets = {
    a: 'mqtt://user:SECRET@127.0.0.1',
    b: 7,
    c: null,
    d: { url: 'mqtts://127.0.0.1:1', tls: { key: 'SECRET' } },
  };
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [choosing(targets)] });
  for (const clientId of Object.keys(targets)) {
    await assert.rejects(connectClient(t, proxy.url, { clientId }), /closed before a CONNACK/);
    const { code, message } = await proxy.closes.first(({ id }) => id === clientId);
    assert.deepEqual(
      [code, /target cannot be used/.test(message), message.includes('SECRET')],
      ['hook-failed', true, false],
    );
  }
  await connectClient(t, proxy.url);
});

test('equal identities share a TLS context, and only so many are kept', () => {
  const contexts = new SecureContexts();
  const first = contexts.for({ ca: '0' });
  for (let number = 1; number < 300; number++) {
    contexts.for({ ca: String(number) });
    assert.equal(contexts.for({ ca: '0' }), first);
  }
  assert.equal(contexts.size, 256);
});

test('a CONNECT that never reached the broker is reported as dropped', async (t) => {
  for (const scheme of ['mqtt', 'mqtts', 'ws']) {
    const events = [];
    const handlers = [
      { packet: (_client, { type, outcome, reason }) => events.push(`${type} ${outcome}: ${reason}`) },
    ];
    const proxy = await startLibrary(t, `${scheme}://127.0.0.1:${await freePort()}`, { handlers });
    await assert.rejects(connectClient(t, proxy.url));
    assert.match(events.join('\n'), /^connect dropped: the broker is unavailable: .*ECONNREFUSED.*$/);
  }
});

test('a cut connection is reset on every transport that has one', OPENSSL, async (t) => {
  const authority = createAuthority(t);
  const handlers = [
    { intercept: (_client, { type }) => (type === 'publish' ? { cut: 'snip', after: 3 } : undefined) },
  ];
  for (const scheme of ['mqtt', 'mqtts', 'ws', 'wss']) {
    const listener = { url: `${scheme}://127.0.0.1:0`, tls: authority.issue() };
    const inner = await startLibrary(t, (await startAedes(t)).url, { listener });
    const outer = await startLibrary(
      t,
      { url: inner.url, tls: { ca: authority.cert } },
      { listener, handlers },
    );
    const device = await connectClient(t, outer.url, { ca: authority.cert });
    const failure = scheme.startsWith('mqtt') ? once(device.stream, 'error') : undefined;
    device.publish('t', 'payload');
    await device.closed;
    if (failure) assert.equal((await failure)[0].code, 'ECONNRESET');
    assert.match((await inner.closes.first()).message, /in the middle of a packet/, scheme);
    await outer.proxy.close();
  }
});

test('a shutdown ends an intercept that never answers', async (t) => {
  const reached = new Recording();
  const handlers = [
    { intercept: (_client, { type }) => (type === 'publish' ? new Promise(reached.add) : undefined) },
  ];
  const { url, proxy, closes } = await startLibrary(t, (await startAedes(t)).url, { handlers });
  (await connectClient(t, url)).publish('t', '');
  await reached.first();
  await proxy.close(50);
  assert.equal((await closes.first()).code, 'shutdown');
});
