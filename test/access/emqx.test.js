// Back ends that were written for EMQX 5. The expected values are from its source.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { parseOwnAcl } from '../../dist/lib/handlers/acl/own-acl-format.js';
import { firstAcl, webhookAcl, webhookLogin } from '../../dist/lib/index.js';
import { STANDARD } from '../../dist/lib/names/dialects.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { asking, fakeClient } from './asking.js';

const ALLOW = { result: 'allow' };
const logIn = (handler, client, password = 'p') =>
  handler.authConnect(client, { username: client.username, password: Buffer.from(password) });

test('bodies and URLs are filled in, each value as text and escaped for its place', async (t) => {
  const [login, acl] = [
    await startWebhook(t, () => ({ ...ALLOW, client_attrs: { group: 'pumps' } })),
    await startWebhook(t, () => ALLOW),
  ];
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    AUTH_URL: `${login.url}auth/\${clientid}?u=\${username}`,
    AUTH_BODY: '{"who": {"${username}": ["${.password}", 7]}, "via": "${proto_name} ${peerhost} ${$}{x}"}',
    ACL_URL: `${acl.url}?t=\${topic}`,
    ACL_BODY:
      '{"qos": "${qos}", "retain": "${retain}", "do": "${action} ${access}", "g": "${client_attrs.group}"}',
  });
  const client = await connectClient(t, proxy.url, {
    clientId: 'a/b?#',
    username: 'x&y',
    password: '"${username}\\',
  });
  await client.publishAsync('t/é', '', { qos: 1 });
  assert.deepEqual(
    [login.lastUrl, login.questions[0], acl.lastUrl, acl.questions[0]],
    [
      '/auth/a%2Fb%3F%23?u=x%26y',
      { who: { 'x&y': ['"${username}\\', 7] }, via: 'MQTT 127.0.0.1 ${x}' },
      '/?t=t%2F%C3%A9',
      { qos: '1', retain: 'false', do: 'publish 2', g: 'pumps' },
    ],
  );
  await assert.rejects(connectClient(t, proxy.url, { clientId: '..', username: 'x' }), { code: 4 });
  assert.equal(login.questions.length, 1);
});

test('a form is sent if the headers say so, and read if the reply does', async (t) => {
  const hook = await startWebhook(t, () => new URLSearchParams('result=allow&is_superuser=1'));
  const headers = { 'Content-Type': 'application/x-www-form-urlencoded' };
  const client = fakeClient('a b');
  assert.equal(
    await logIn(
      webhookLogin({ ...hook, headers, body: { u: '${username}', p: '${password}' } }),
      client,
      '&=',
    ),
    true,
  );
  assert.deepEqual(
    [hook.questions[0], hook.lastHeaders['content-type']],
    ['u=a+b&p=%26%3D', headers['Content-Type']],
  );
  assert.equal(asking(firstAcl([]), client).publish('anything'), true);
});

test('an unknown or misplaced placeholder stops the start', async () => {
  const cases = [
    [
      { AUTH_URL: 'http://127.0.0.1:1/${topic}' },
      /login webhook's URL has the unknown placeholder \$\{topic}; expected password,/,
    ],
    [
      { ACL_URL: 'http://127.0.0.1:1/', ACL_BODY: '{"p": "${password}"}' },
      /ACL webhook's body has the unknown placeholder/,
    ],
    [{ ACL_URL: 'http://${clientid}.invalid/' }, /host has a placeholder/],
    [
      { ACL_URL: 'http://127.0.0.1:1/', ACL_BODY: '{"SECRET": ${qos}}' },
      /^mproxy: MPROXY_ACL_BODY: expected a JSON object/,
    ],
  ];
  for (const [settings, message] of cases) assert.match((await runCommand([], settings)).stderr, message);
});

test('is_superuser is read as EMQX reads it', async (t) => {
  const hook = await startWebhook(t);
  const login = webhookLogin(hook);
  const values = {
    true: [true, 1, 2, 'true', '1', '7'],
    false: [false, 0, -1, 1.5, null, '', '0', 'false', 'yes', [1]],
  };
  for (const [expected, some] of Object.entries(values)) {
    for (const is_superuser of some) {
      hook.answer = () => ({ ...ALLOW, is_superuser });
      const client = fakeClient('a');
      await logIn(login, client);
      assert.equal(String(asking(firstAcl([]), client).publish('t') === true), expected, `${is_superuser}`);
    }
  }
});

test("a rule's topics, qos and retain take each of EMQX's forms", () => {
  const allowed = (fields) => {
    const rule = { permission: 'allow', action: 'pub', topic: 't', ...fields };
    const judge = parseOwnAcl([rule], 'acl').forClient(fakeClient(), STANDARD);
    return [false, true]
      .flatMap((retain) => [0, 1, 2].map((qos) => (judge.publish({ topic: 't', qos, retain }) ? 'y' : '-')))
      .join('');
  };
  const cases = [
    [{ qos: null, retain: null }, 'yyyyyy'],
    [{ qos: '0,2', retain: 0 }, 'y-y---'],
    [{ qos: ['1'], retain: 'true' }, '----y-'],
    [{ qos: 2, retain: '1' }, '-----y'],
    [{ topic: undefined, topics: ['other', 'eq t'], retain: 'false' }, 'yyy---'],
    [{ topics: ['other'] }, 'yyyyyy'],
  ];
  for (const [fields, expected] of cases) assert.equal(allowed(fields), expected, JSON.stringify(fields));
  for (const fields of [{ qos: '3' }, { qos: [[0]] }, { retain: 2 }, { topic: undefined }])
    assert.throws(() => allowed(fields), /^Error: acl\[0]/);
});

test('a 200 with no result counts as ignore', async (t) => {
  const ask = asking(webhookAcl(await startWebhook(t, () => ({}))), fakeClient());
  assert.equal(await ask.publish('t'), 'no rule in the ACL webhook allows it');
});

test("the webhooks' headers, the broker's password and the inspector's token follow their files", async (t) => {
  const passwords = [];
  const authenticate = (_client, _user, password, done) => done(null, passwords.push(String(password)) > 0);
  const hook = await startWebhook(t, () => ALLOW);
  const files = {
    AUTH_HEADERS_FILE: tempFile(t, 'h', 'X-Key: old'),
    TARGET_PASSWORD_FILE: tempFile(t, 'p', 'old'),
    INSPECTOR_TOKEN_FILE: tempFile(t, 't', 'old'),
  };
  const { url } = await startAedes(t, { authenticate });
  const proxy = await startHere(t, {
    ...files,
    TARGET: url,
    TARGET_USERNAME: 'u',
    AUTH_URL: hook.url,
    INSPECTOR_PORT: 0,
  });
  const api = (path, token) =>
    fetch(`${proxy.started.inspector}api/${path}`, { headers: { authorization: `Bearer ${token}` } });
  const inUse = async () => {
    await connectClient(t, proxy.url, { username: 'a' });
    const statuses = [(await api('overview', 'old')).status, (await api('overview', 'new')).status];
    return [hook.lastHeaders['x-key'], passwords.at(-1), ...statuses];
  };
  assert.deepEqual(await inUse(), ['old', 'old', 200, 401]);
  const streamEnds = assert.rejects((await api('stream', 'old')).text(), /terminated/);

  for (const [name, path] of Object.entries(files))
    writeFileSync(path, name.startsWith('AUTH') ? 'X-Key: new' : 'new');
  await proxy.logged({ msg: 'reloaded' }, 3);
  await streamEnds;
  assert.deepEqual(await inUse(), ['new', 'new', 401, 200]);

  for (const path of Object.values(files)) writeFileSync(path, '');
  await proxy.logged({ msg: /^reload failed.* is empty$/ }, 3);
  assert.deepEqual(await inUse(), ['new', 'new', 401, 200]);
});
