// Tokens from oidc-provider, a certified OpenID provider, with real clients and a Mosquitto that knows nothing of them.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { decodeProtectedHeader } from 'jose';
import { connect } from 'mqtt';
import { createProvider, newSigningKey } from '../../docs/examples/identity-provider.js';
import { connectWithRenewal } from '../../docs/examples/renewing.js';
import { NEEDS_CLIENTS, PYTHON } from '../e2e/real-clients.js';
import { startMosquitto } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { Recording, Waiter } from '../support/waiting.js';

const PAHO_SCRIPT = fileURLToPath(new URL('paho-with-token.py', import.meta.url));
const ACL = `role operator
topic write cmd/#
topic read tele/\${claims.site}/#
role device
topic read cmd/\${claims.site}/%u/#
topic write tele/\${claims.site}/%u/#
`;

/** `restart(options)` puts a new provider at the same URL, which is how its keys are changed. */
async function startProvider(t, options) {
  // Each provider warns that it is not set up for production.
  t.mock.method(console, 'warn', () => {});
  let handle;
  const provider = { keyFetches: 0 };
  const server = createServer((request, response) => {
    if (request.url === '/jwks') provider.keyFetches++;
    handle(request, response);
  });
  provider.url = `http://127.0.0.1:${await listen(t, server)}`;
  provider.restart = (changed) => (handle = createProvider(provider.url, changed).callback());
  provider.restart(options);
  provider.token = async (name, more) => {
    const credentials = { client_id: name, client_secret: `${name}-secret` };
    const body = new URLSearchParams({ grant_type: 'client_credentials', ...credentials, ...more });
    return (await (await fetch(`${provider.url}/token`, { method: 'POST', body })).json()).access_token;
  };
  return provider;
}

async function startBehind(t, provider) {
  const broker = await startMosquitto(t);
  const proxy = await startProxy(t, {
    TARGET: broker.url,
    OIDC_ISSUER: provider.url,
    JWT_AUDIENCE: 'mqtt',
    JWT_AUTH_METHODS: 'OAUTH2-JWT',
    ROLES_CLAIM: 'realm_access.roles',
    ACL_FILE: tempFile(t, 'acl.conf', ACL),
    LOG_LEVEL: 'info',
  });
  return { broker, proxy };
}

for (const protocolVersion of [4, 5]) {
  test(
    `roles decide what MQTT.js and Paho may do, on protocol level ${protocolVersion}`,
    NEEDS_CLIENTS,
    async (t) => {
      const provider = await startProvider(t);
      const { broker, proxy } = await startBehind(t, provider);
      const logIn = async (...request) =>
        connectClient(t, proxy.url, {
          protocolVersion,
          username: 'token',
          password: await provider.token(...request),
        });
      const pump = start(t, PYTHON, [
        PAHO_SCRIPT,
        proxy.port,
        protocolVersion,
        await provider.token('pump-7'),
      ]);
      const alice = await logIn('alice');
      await alice.subscribeAsync('tele/#');
      await pump.printed(/subscribed/);

      for (const site of ['bergen', 'oslo'])
        await alice.publishAsync(`cmd/${site}/pump-7/start`, 'on', { qos: 1 });
      assert.equal((await alice.messages.first()).topic, 'tele/oslo/pump-7/state');
      await pump.printed(/cmd\/oslo/);
      assert.equal(pump.stdout, 'subscribed\ncmd/oslo/pump-7/start\n');

      await assert.rejects(logIn('alice', { resource: 'urn:billing' }), /Bad user ?name or password/i);
      await proxy.logged({ msg: 'closed', reason: /"aud" claim is "billing"; expected "mqtt"/ });
      assert.doesNotMatch(proxy.stdout + broker.stderr, /eyJ/);
    },
  );
}

test(
  'a signing key is replaced under load, and no client is refused or loses a message',
  needs('mosquitto'),
  async (t) => {
    const provider = await startProvider(t);
    const { proxy } = await startBehind(t, provider);
    const logIn = async (name) =>
      connectClient(t, proxy.url, { username: 'token', password: await provider.token(name) });
    const alice = await logIn('alice');
    await alice.subscribeAsync('tele/#', { qos: 1 });
    const steady = await logIn('pump-7');

    const waiter = new Waiter();
    const keyIds = [];
    const refusals = new Recording();
    let sent = 0;
    let isRunning = true;
    t.after(() => (isRunning = false));
    const publish = (client) => client.publishAsync('tele/oslo/pump-7/state', String(sent++), { qos: 1 });
    /** Logs in again and again with a fresh token, and leaves retrying to MQTT.js, which gives up after a refusal. */
    const keepLoggingIn = async () => {
      while (isRunning) {
        const password = await provider.token('pump-7');
        const client = connect(proxy.url, { username: 'token', password });
        t.after(() => client.end(true));
        client.on('error', ({ code }) => {
          if (typeof code === 'number') refusals.add(code);
          waiter.notify();
        });
        await new Promise((resolve) => client.once('connect', resolve));
        await Promise.all([publish(client), publish(steady)]);
        await client.endAsync();
        keyIds.push(decodeProtectedHeader(password).kid);
        waiter.notify();
      }
    };
    const until = (find) =>
      waiter.until(
        () => refusals.length > 0 || find(),
        () => `${keyIds.length} logins`,
        90_000,
      );
    const devices = Array.from({ length: 20 }, keepLoggingIn);
    await until(() => keyIds.length >= 200);

    // The worst case: the new key signs before it was ever published, and just after the proxy has fetched the old one.
    const key = newSigningKey();
    provider.restart({ keys: [key] });
    await until(() => keyIds.filter((kid) => kid === key.kid).length >= 200);
    assert.deepEqual([...refusals], []);
    isRunning = false;
    await Promise.all(devices);

    const received = await alice.messages.atLeast(sent);
    assert.equal(new Set(received.map(({ payload }) => payload)).size, sent);
    assert.equal(provider.keyFetches, 2);
    t.diagnostic(`${keyIds.length} logins, ${sent} messages`);
  },
);

test(
  'renewing.js outlives its first token, and gets the roles of each new one',
  needs('mosquitto'),
  async (t) => {
    const accounts = { alice: { realm_access: { roles: ['operator'] }, site: 'oslo' } };
    const provider = await startProvider(t, { accounts, lifetime: 6 });
    const { broker, proxy } = await startBehind(t, provider);
    const watcher = await connectClient(t, broker.url);
    await watcher.subscribeAsync('cmd/#');
    const client = await connectWithRenewal(proxy.url, () => provider.token('alice'), 500);
    t.after(() => client.end(true));
    const packets = new Recording();
    client.on('packetreceive', ({ cmd }) => packets.add(cmd));
    await once(client, 'connect');

    const notRenewing = await connectClient(t, proxy.url, {
      username: 'token',
      password: await provider.token('alice'),
    });
    await notRenewing.closed;
    await client.publishAsync('cmd/oslo/pump-7/start', '', { qos: 1 });
    await watcher.messages.first();

    accounts.alice.realm_access.roles = [];
    // The next renewal may already have its token.
    await packets.atLeast(packets.length + 3);
    await assert.rejects(client.publishAsync('cmd/oslo/pump-7/start', '', { qos: 1 }), { code: 0x87 });
    assert.equal(packets.filter((cmd) => cmd === 'connack').length, 1);
    assert.doesNotMatch(proxy.stdout + broker.stderr, /eyJ/);
  },
);
