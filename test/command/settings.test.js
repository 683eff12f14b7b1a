import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readSettings } from '../../dist/lib/config/environment.js';
import { routesOf } from '../../dist/lib/config/routes.js';
import { isFeatureOn, SETTING_GROUPS } from '../../dist/lib/config/settings.js';
import { tempFile } from '../support/files.js';

const read = (variables) =>
  readSettings(
    Object.fromEntries(Object.entries(variables).map(([name, value]) => [`MPROXY_${name}`, value])),
  );
const routes = (variables) => routesOf(read(variables).settings).map(({ url, target }) => `${url} ${target}`);
const TLS = { CLIENT_TLS: 'true', SERVER_CERT: 'c', SERVER_KEY: 'k' };

test("the defaults are the Go mProxy's", () => {
  assert.deepEqual(routes({}), [
    'mqtt://0.0.0.0:1883 mqtt://localhost:1884',
    'ws://0.0.0.0:8080/mqtt ws://localhost:8888/mqtt',
  ]);
  assert.deepEqual(routes(TLS), [
    'mqtts://0.0.0.0:8883 mqtt://localhost:1884',
    'wss://0.0.0.0:8081/mqtt ws://localhost:8888/mqtt',
  ]);
  assert.equal(routes({ ...TLS, PLAINTEXT: 'true' }).length, 4);
  assert.equal(read({}).settings.LOG_LEVEL, 'debug');
});

test('TARGET serves each listener whose own target variables are unset', () => {
  assert.deepEqual(routes({ TARGET: 'mqtts://b', WS_TARGET_PORT: '9', MQTT_HOST: '::' }), [
    'mqtt://[::]:1883 mqtts://b',
    'ws://0.0.0.0:8080/mqtt ws://localhost:9/mqtt',
  ]);
  assert.deepEqual(routes({ TARGET: 'mqtt://b', MQTT_PORT: 'OFF' }), ['ws://0.0.0.0:8080/mqtt mqtt://b']);
});

test('no listener, or one that would dial itself, is refused', () => {
  assert.throws(() => routes({ MQTT_PORT: 'off', WS_PORT: 'off' }), /every listener is off/);
  assert.throws(() => routes({ TARGET: 'mqtt://localhost' }), /would dial itself/);
});

const VALUES = [
  ['MQTT_PORT', '1883 ', 1883],
  ['MQTT_PORT', '"1884"\r', 1884],
  ['MQTT_PORT', '0', 0],
  ['MQTT_PORT', '', 1883],
  ['MQTT_PORT', 'tcp://10.0.0.1:1999', 1883],
  ['PLAINTEXT', 'TRUE', true],
  ['PLAINTEXT', "'False'", false],
  ['DENY_ACTION', 'Disconnect', 'disconnect'],
  ['HOOK_TIMEOUT', '300ms', 300],
  ['HOOK_TIMEOUT', '1m30S', 90_000],
  ['MAX_PACKET_SIZE', '1Mi', 1_048_576],
  ['MAX_PACKET_SIZE', '1.5 KiB', 1536],
  ['MAX_PACKET_SIZE', '1MB', 1_000_000],
  ['LOG_PAYLOAD_BYTES', '0', 0],
  ['WS_PATH', 'ws', ['/ws']],
  ['HANDLERS', 'a.js, b.js,', ['a.js', 'b.js']],
  ['WS_ORIGINS', 'https://a.example:443', ['https://a.example']],
];

for (const [name, text, value] of VALUES) {
  test(`${name}=${JSON.stringify(text)}`, () =>
    assert.deepEqual(read({ [name]: text }).settings[name], value));
}

test('headers are read in both forms', () => {
  for (const AUTH_HEADERS of [
    'Authorization: Bearer a,b, X-Id: 7',
    '{"Authorization":"Bearer a,b","X-Id":"7"}',
  ]) {
    assert.deepEqual(read({ AUTH_URL: 'http://a', AUTH_HEADERS }).settings.AUTH_HEADERS, {
      Authorization: 'Bearer a,b',
      'X-Id': '7',
    });
  }
});

test('all bad values are reported together, and secrets are not echoed', () => {
  const bad = {
    MQTT_PORT: '99999',
    HOOK_TIMEOUT: '5',
    TARGET: 'mqtt://u:SECRET@b',
    AUTH_URL: 'http://a',
    AUTH_HEADERS: 'SECRET',
    CLIENT_TLS: 'true',
    INSPECTOR_PORT: '1',
    INSPECTOR_HOST: 'a b',
  };
  assert.throws(
    () => read(bad),
    ({ message }) => {
      assert.match(message, /^MPROXY_MQTT_PORT="99999": expected a port/m);
      assert.match(message, /^MPROXY_HOOK_TIMEOUT="5": expected a duration with its unit/m);
      assert.match(message, /^MPROXY_TARGET: expected a URL without credentials/m);
      assert.match(message, /^MPROXY_AUTH_HEADERS: expected headers/m);
      assert.match(message, /^MPROXY_CLIENT_TLS needs MPROXY_SERVER_CERT/m);
      assert.doesNotMatch(message, /SECRET/);
      return true;
    },
  );
});

test('incomplete security settings are refused', () => {
  assert.throws(() => read({ JWT_ISSUER: 'me' }), /JWT_ISSUER needs MPROXY_JWT_SECRET or/);
  assert.throws(() => read({ CERT_IDENTITY: 'cn', ...TLS }), /CERT_IDENTITY needs MPROXY_CA_CERTS/);
  assert.throws(() => read({ PROXY_PROTOCOL: 'true' }), /needs MPROXY_TRUSTED_PROXIES/);
  assert.throws(
    () => read({ INSPECTOR_PORT: '1', INSPECTOR_HOST: '0.0.0.0' }),
    /needs MPROXY_INSPECTOR_TOKEN/,
  );
  assert.throws(() => read({ ALLOW_CIDRS: '10.0.0.0/33' }), /CIDR/);
});

test('a secret can come from a file, which must not be empty', (t) => {
  assert.equal(read({ JWT_SECRET_FILE: tempFile(t, 's', '\ufeffsesame\r\n') }).settings.JWT_SECRET, 'sesame');
  assert.throws(() => read({ JWT_SECRET_FILE: tempFile(t, 's', '\n') }), /JWT_SECRET_FILE: .* is empty/);
  assert.throws(() => read({ JWT_SECRET: 'a', JWT_SECRET_FILE: 'b' }), /both set/);
});

test('an unknown name gets a warning with the nearest name, and Kubernetes service links get none', () => {
  const links = {
    PORT: 'tcp://10.0.0.1:1',
    SERVICE_HOST: '10.0.0.1',
    MQTT_SERVICE_PORT_WS: '1',
    MQTT_PORT_1883_TCP_ADDR: '10.0.0.1',
  };
  assert.deepEqual(read({ ...links, PASWORD_FILE: 'p' }).warnings, [
    'MPROXY_PASWORD_FILE is not a setting; the nearest is MPROXY_PASSWORD_FILE',
  ]);
});

test('an ACL with nothing to verify user names gets a warning', () => {
  assert.match(read({ ACL_FILE: 'a' }).warnings.join(), /nothing in the proxy verifies user names/);
  assert.deepEqual(read({ ACL_FILE: 'a', PASSWORD_FILE: 'p' }).warnings, []);
});

test('a setting that has no effect gets a warning', () => {
  assert.match(read({ TARGET: 'b:1883', TARGET_CA: 'ca' }).warnings.join(), /the broker gets plain text/);
  assert.deepEqual(read({ TARGET: 'b:8883', TARGET_CA: 'ca' }).warnings, []);
  assert.match(
    read({ INSPECTOR_CONTROLS: 'true' }).warnings.join(),
    /no effect without MPROXY_INSPECTOR_PORT/,
  );
});

test('a feature is loaded by each setting that needs it, and by no other', () => {
  const FEATURES = ['built-in-handlers', 'tls-files', 'payload-decoder'];
  for (const [variables, expected] of [
    [{}, []],
    [{ MPROXY_CLIENT_TLS: 'false', MPROXY_AUDIT_ONLY: 'false', MPROXY_LOG_LEVEL: 'info' }, []],
    [{ MPROXY_DENY_CIDRS: '10.0.0.0/8' }, ['built-in-handlers']],
    [{ MPROXY_TARGET_USERNAME: 'proxy' }, ['built-in-handlers']],
    [{ MPROXY_TARGET: 'mqtts://broker', MPROXY_TARGET_CA: 'ca.pem' }, ['tls-files']],
    [{ MPROXY_DECODE: 'a/#=cbor' }, ['payload-decoder']],
  ]) {
    const { settings } = readSettings(variables);
    assert.deepEqual(
      FEATURES.filter((feature) => isFeatureOn(settings, feature)),
      expected,
      JSON.stringify(variables),
    );
  }
});

test('no access-control setting can be given and have no effect', () => {
  const group = { ...SETTING_GROUPS['Who may connect'], ...SETTING_GROUPS['What they may do'] };
  const optionsOfOthers =
    /^(?:JWT_|WEBHOOK_REPLY|ROLES_CLAIM|CERT_FROM_PROXY|AUTH_(?:BODY|HEADERS)|ACL_(?:BODY|CACHE_TTL)|ALLOW_ANONYMOUS|LOGIN_BAN_TIME|TARGET_PASSWORD)/;
  const loadingNothing = Object.keys(group).filter((name) => !group[name].turnsOn);
  assert.deepEqual(
    loadingNothing.filter((name) => !optionsOfOthers.test(name)),
    [],
  );
});
