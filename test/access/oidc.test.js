import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import { SignJWT } from 'jose';
import { readSettings } from '../../dist/lib/config/environment.js';
import { jwtLogin } from '../../dist/lib/index.js';
import { startAedes } from '../support/brokers.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { startHere } from '../support/service.js';
import { Recording } from '../support/waiting.js';
import { fakeClient, until } from './asking.js';

const DISCOVERY = '/.well-known/openid-configuration';
const POD_FILES = '/var/run/secrets/kubernetes.io/serviceaccount/';
const POD = { sub: 'system:serviceaccount:plant:pump', 'kubernetes.io': { namespace: 'plant' } };

/** An issuer whose documents a test can change. `issuer.answer(request)` may return a status in place of one. */
async function startIssuer(t, { certificate, path = '', name } = {}) {
  const issuer = { requests: new Recording(), answer: () => undefined };
  const serve = async (request, response) => {
    const document = { [path + DISCOVERY]: issuer.discovery, '/openid/v1/jwks': issuer.jwks }[request.url];
    issuer.requests.add(request.url);
    const status = (await issuer.answer(request)) ?? (document ? 200 : 404);
    response.writeHead(status).end(JSON.stringify(document));
  };
  issuer.port = await listen(t, certificate ? createTlsServer(certificate, serve) : createServer(serve));
  const origin = `${certificate ? 'https' : 'http'}://127.0.0.1:${issuer.port}`;
  issuer.url = origin + path;
  issuer.discovery = { issuer: name ?? issuer.url, jwks_uri: `${origin}/openid/v1/jwks` };
  issuer.rotate = (kid) => {
    const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    issuer.jwks = { keys: [{ ...publicKey.export({ format: 'jwk' }), kid }] };
    issuer.token = (claims) =>
      new SignJWT({ iss: issuer.discovery.issuer, aud: 'mqtt', sub: 'alice', ...claims })
        .setProtectedHeader({ alg: 'ES256', kid })
        .sign(privateKey);
  };
  issuer.rotate('1');
  return issuer;
}

/** The user that the token logs in as, or the reason for its refusal. Rejects if the login cannot decide. */
async function outcome(login, token) {
  const client = fakeClient('typed');
  const verdict = await login.authConnect(client, { username: 'typed', password: Buffer.from(await token) });
  return verdict.deny ?? client.username;
}

const loginFor = (oidcIssuer, options) => jwtLogin({ oidcIssuer, audience: 'mqtt', ...options });

/** Returns a function that moves the clock of the key set forward. */
function skipTime(t) {
  const realNow = performance.now.bind(performance);
  let skipped = 0;
  t.mock.method(performance, 'now', () => realNow() + skipped);
  return (milliseconds) => (skipped += milliseconds);
}

function setEnvironment(t, variables) {
  const before = process.env;
  process.env = { ...before, ...variables };
  t.after(() => (process.env = before));
}

/** An API server, and the files and variables that the kubelet gives a pod. */
async function startCluster(t) {
  const authority = createAuthority(t);
  const cluster = await startIssuer(t, { certificate: authority.issue(), name: 'https://cluster.example' });
  cluster.discovery.jwks_uri = 'https://cluster.example/unreachable';
  cluster.files = { 'ca.crt': authority.cert, token: 'first\n' };
  cluster.answer = ({ headers }) =>
    headers.authorization === `Bearer ${cluster.files.token.trim()}` ? 200 : 401;
  setEnvironment(t, { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(cluster.port) });
  const realRead = fs.readFileSync;
  const read = t.mock.method(fs, 'readFileSync', (path, ...rest) => {
    if (!String(path).startsWith(POD_FILES)) return realRead(path, ...rest);
    const content = cluster.files[path.slice(POD_FILES.length)];
    if (content === undefined) throw Object.assign(new Error('missing'), { code: 'ENOENT' });
    return Buffer.from(content);
  });
  syncBuiltinESMExports();
  t.after(() => {
    read.mock.restore();
    syncBuiltinESMExports();
  });
  return cluster;
}

test("an issuer's keys verify only its own tokens, even with the same key id", async (t) => {
  const first = await startIssuer(t);
  const second = await startIssuer(t, { path: '/realms/b' });
  const unlisted = await startIssuer(t);
  const login = loginFor([first.url, second.url]);
  assert.equal(await outcome(login, first.token()), 'alice');
  assert.equal(await outcome(login, second.token()), 'alice');
  assert.match(await outcome(login, second.token({ iss: first.url })), /signature verification failed/);
  assert.equal(
    await outcome(login, unlisted.token()),
    `JWT: the token's "iss" claim is "${unlisted.url}"; expected one of "${first.url}", "${second.url}" (MPROXY_OIDC_ISSUER)`,
  );
  for (const iss of [undefined, null, 7, [first.url], { first: first.url }, `${first.url}/`])
    assert.match(await outcome(login, first.token({ iss })), /"iss" claim/);
  assert.equal(unlisted.requests.length, 0);
});

test('an issuer may be given with or without a trailing slash, or as its discovery URL', async (t) => {
  const issuer = await startIssuer(t);
  for (const name of [issuer.url, `${issuer.url}/`]) {
    issuer.discovery.issuer = name;
    for (const ending of ['', '/', DISCOVERY])
      assert.equal(await outcome(loginFor(issuer.url + ending), issuer.token()), 'alice');
  }
});

test('a bad answer from the issuer is a failure that names its cause, and never a refusal', async (t) => {
  const cases = [
    [(issuer) => (issuer.answer = () => 404), /openid-configuration: it answered with status 404/],
    [(issuer) => (issuer.answer = () => 302), /status 302/],
    [(issuer) => (issuer.answer = () => new Promise(() => {})), /did not answer in time/, { timeout: 50 }],
    [(issuer) => (issuer.discovery = 'a page'), /not a JSON object/],
    [(issuer) => (issuer.discovery.padding = 'x'.repeat(2 ** 20)), /over 1 MiB/],
    [
      (issuer) => (issuer.discovery.issuer = 'https://other'),
      /names the issuer "https:\/\/other"; MPROXY_OIDC/,
    ],
    [(issuer) => delete issuer.discovery.jwks_uri, /jwks_uri missing/],
    [(issuer) => (issuer.discovery.jwks_uri = 'ftp://127.0.0.1/keys'), /expected an https:/],
    [(issuer) => (issuer.jwks = { keys: 'none' }), /Key Set malformed/],
  ];
  for (const [spoil, cause, options] of cases) {
    const issuer = await startIssuer(t);
    const token = await issuer.token();
    spoil(issuer);
    await assert.rejects(outcome(loginFor(issuer.url, options), token), cause);
  }
});

test('the proxy starts while one issuer is down, serves the other, and recovers', async (t) => {
  const up = await startIssuer(t);
  const down = await startIssuer(t);
  down.answer = () => 503;
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    OIDC_ISSUER: `${up.url}, ${down.url}`,
    JWT_AUDIENCE: 'web,mqtt',
  });
  await proxy.logged({ level: 'warn', msg: /several issuers/ });
  await proxy.logged({ level: 'warn', msg: 'tokens cannot be verified yet', reason: /status 503/ });
  const connect = async (issuer) =>
    connectClient(t, proxy.url, { username: 'x', password: await issuer.token() });
  await connect(up);
  await assert.rejects(connect(down), /closed before a CONNACK/);
  await proxy.logged({ msg: 'closed', reason: /status 503/ });
  down.answer = () => undefined;
  skipTime(t)(5000);
  await connect(down);
});

test('a new key is found, also at a new jwks_uri, and a withdrawn one stops working', async (t) => {
  const skip = skipTime(t);
  const issuer = await startIssuer(t);
  const login = loginFor(issuer.url);
  const old = await issuer.token();
  assert.equal(await outcome(login, old), 'alice');

  const moved = await startIssuer(t, { name: issuer.url });
  moved.rotate('2');
  issuer.discovery = moved.discovery;
  await assert.rejects(outcome(login, moved.token()), /not in the JWT key set/);
  skip(31_000);
  assert.equal(await outcome(login, moved.token()), 'alice');
  skip(31_000);
  assert.match(await outcome(login, old), /key id is "1" .* MPROXY_OIDC_ISSUER has no such key/);
});

test('a key that is rotated while a fetch is under way causes no refusal', async (t) => {
  const issuer = await startIssuer(t);
  const login = loginFor(issuer.url);
  const held = new Recording();
  issuer.answer = ({ url }) => (url === DISCOVERY ? undefined : new Promise(held.add));
  const first = outcome(login, issuer.token());
  const release = await held.first();
  issuer.rotate('2');
  const second = outcome(login, await issuer.token());
  release(200);
  await assert.rejects(second, /not in the JWT key set/);
  assert.equal(await first, 'alice');
});

test("JWT_CA trusts a private CA, for an issuer and for a key set's URL", async (t) => {
  const authority = createAuthority(t);
  const issuer = await startIssuer(t, { certificate: authority.issue() });
  for (const source of [{ oidcIssuer: issuer.url }, { jwksUrl: issuer.discovery.jwks_uri }]) {
    const options = { ...source, audience: 'mqtt', ...until(t) };
    await assert.rejects(outcome(jwtLogin(options), issuer.token()), /set MPROXY_JWT_CA/);
    assert.equal(
      await outcome(jwtLogin({ ...options, caFile: authority.certFile }), issuer.token()),
      'alice',
    );
  }
  issuer.discovery.jwks_uri = (await startIssuer(t)).discovery.jwks_uri;
  const downgraded = loginFor(issuer.url, { caFile: authority.certFile, ...until(t) });
  await assert.rejects(outcome(downgraded, issuer.token()), /expected an https:/);
  assert.throws(() => loginFor(issuer.url, { caFile: tempFile(t, 'ca', 'text') }), /ca: expected a PEM/);
});

test("the cluster's keys come from the API server, with the pod's current token", async (t) => {
  const skip = skipTime(t);
  const cluster = await startCluster(t);
  const login = loginFor('kubernetes');
  assert.equal(await outcome(login, cluster.token(POD)), POD.sub);
  assert.match(
    await outcome(login, cluster.token({ ...POD, aud: ['https://cluster.example'] })),
    /"aud" claim is "https:\/\/cluster.example"; expected "mqtt"/,
  );
  assert.match(await outcome(login, cluster.token({ iss: 'other' })), /expected "https:\/\/cluster.example"/);

  cluster.files.token = 'second';
  cluster.rotate('2');
  skip(31_000);
  assert.equal(await outcome(login, cluster.token(POD)), POD.sub);
  const byNamespace = loginFor('kubernetes', { usernameClaim: 'kubernetes.io.namespace' });
  assert.equal(await outcome(byNamespace, cluster.token(POD)), 'plant');

  cluster.answer = () => 403;
  await assert.rejects(outcome(loginFor('kubernetes'), cluster.token(POD)), /403; .*issuer-discovery/);
  delete cluster.files.token;
  assert.throws(() => loginFor('kubernetes'), /automountServiceAccountToken.*no such file/);
  delete process.env.KUBERNETES_SERVICE_HOST;
  assert.throws(() => loginFor('kubernetes'), /works only in a pod/);
});

test("another issuer cannot give a service account's name or claims, and never sees the pod's token", async (t) => {
  const cluster = await startCluster(t);
  const other = await startIssuer(t);
  other.answer = ({ headers }) => (headers.authorization ? 500 : undefined);
  const login = loginFor(['kubernetes', other.url], { usernameClaim: 'email' });
  assert.equal(await outcome(login, cluster.token(POD)), POD.sub);
  assert.equal(await outcome(login, other.token({ email: 'a@b', kubernetes: { admin: true } })), 'a@b');
  assert.match(await outcome(login, other.token()), /no email claim/);
  for (const claims of [
    { sub: POD.sub },
    { email: POD.sub },
    { 'kubernetes.io': { namespace: 'plant' } },
    { 'kubernetes.io.namespace': 'plant' },
    { 'kubernetes.io/serviceaccount/namespace': 'plant' },
    { kubernetes: { io: { namespace: 'plant' } } },
    { kubernetes: { 'io.namespace': 'plant' } },
  ]) {
    const reason = await outcome(login, other.token({ email: 'a@b', ...claims }));
    assert.match(reason, /only "https:\/\/cluster.example" may issue those/);
  }
  const forged = other.token({ ...POD, iss: cluster.discovery.issuer });
  assert.match(await outcome(login, forged), /signature verification failed/);

  cluster.answer = () => 503;
  assert.equal(await outcome(loginFor(['kubernetes', other.url]), other.token()), 'alice');
});

test('settings that would let the wrong tokens in are errors or warnings', () => {
  const read = (variables) =>
    readSettings(
      Object.fromEntries(Object.entries(variables).map(([name, value]) => [`MPROXY_${name}`, value])),
    );
  const valid = { OIDC_ISSUER: 'https://id.example', JWT_AUDIENCE: 'mqtt' };
  for (const [variables, error] of [
    [{ OIDC_ISSUER: 'https://id.example' }, /OIDC_ISSUER needs MPROXY_JWT_AUDIENCE/],
    [{ ...valid, OIDC_ISSUER: 'id.example' }, /expected kubernetes, or an issuer's URL/],
    [{ ...valid, JWT_SECRET: 's' }, /set together/],
    [{ ...valid, JWT_ISSUER: 'other' }, /JWT_ISSUER needs/],
    [{ JWT_SECRET: 's', JWT_CA: 'ca.pem' }, /JWT_CA needs/],
  ])
    assert.throws(() => read(variables), error);
  const behindBalancer = { CERT_FROM_PROXY: 'true', PROXY_PROTOCOL: 'true', CERT_IDENTITY: 'cn' };
  for (const [variables, warning] of [
    [valid, /^$/],
    [{ ...valid, OIDC_ISSUER: 'http://[::1]:8080' }, /^$/],
    [{ ...valid, OIDC_ISSUER: 'http://keycloak:8080' }, /reaches keycloak:8080 without TLS/],
    [{ ...valid, OIDC_ISSUER: 'kubernetes,https://id.example' }, /several issuers/],
    [{ JWT_JWKS_URL: 'https://id.example/keys' }, /without MPROXY_JWT_AUDIENCE/],
    [{ JWT_JWKS_URL: 'https://id.example/keys', JWT_AUDIENCE: 'mqtt' }, /^$/],
    [{ ...valid, JWT_FROM: 'username' }, /the broker gets each token/],
    [{ ...valid, JWT_FROM: 'username', TARGET_USERNAME: 'proxy' }, /^$/],
    [{ ...behindBalancer, TRUSTED_PROXIES: '10.0.0.0/8,::/0' }, /trusts every address/],
    [{ ...behindBalancer, TRUSTED_PROXIES: '10.0.0.0/8' }, /^$/],
  ])
    assert.match(read(variables).warnings.join(), warning);
  assert.throws(() => jwtLogin({ oidcIssuer: 'https://id.example' }), /needs an audience/);
});
