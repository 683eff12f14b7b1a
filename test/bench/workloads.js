import { once } from 'node:events';
import { createSecureContext } from 'node:tls';
import { startMosquitto } from '../support/brokers.js';
import { packet, string } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { tempFile, tempFolder } from '../support/files.js';
import { passwordLine } from '../support/passwords.js';
import { haproxy, mproxy, nginx, nodeRelay } from './contenders.js';
import { burst, connects, fanOut, fleet, idle } from './loads.js';
import { connectDevice, PASSWORD, Tally } from './peers.js';
import { productionSetUp } from './production.js';

/**
 * A password file and an ACL for `users` users, each with three rules. The users that carry the load get `extra` more.
 */
function guarded({ users = 10_000, extra = 0 } = {}) {
  return (scope) => {
    // As many iterations as `mproxy passwd` writes.
    const line = passwordLine('', PASSWORD, 1000);
    const forEach = (count, text) => Array.from({ length: count }, (_, number) => text(number)).join('');
    const more = (user) =>
      forEach(user < 8 ? extra : 0, (number) => `topic write devices/u${user}/other-${number}/+\n`);
    const rules = (user) =>
      `user u${user}\ntopic deny devices/u${user}/admin/#\n${more(user)}topic devices/u${user}/#\ntopic read fleet/+\n`;
    return {
      PASSWORD_FILE: tempFile(
        scope,
        'passwords',
        forEach(users, (user) => `u${user}${line}`),
      ),
      ACL_FILE: tempFile(scope, 'acl.conf', forEach(users, rules)),
    };
  };
}

/** The same users, with ten of 1,000 roles each. Every role has a deny and two grants, one of them with a placeholder. */
function withRoles(scope) {
  const membersOf = (role) =>
    Array.from({ length: 100 }, (_, index) => `member u${index * 100 + (role % 100)}\n`);
  const section = (role) => {
    const own = role >= 900 ? 'devices/%u/#' : `devices/%u/other-${role}/#`;
    const rules = `topic deny devices/+/admin-${role}/#\ntopic read fleet/${role}/+\ntopic ${own}\n`;
    return `role r${role}\n${membersOf(role).join('')}${rules}`;
  };
  const acl = Array.from({ length: 1000 }, (_, role) => section(role)).join('');
  return { ...guarded()(scope), ACL_FILE: tempFile(scope, 'roles.conf', acl) };
}

function hook(prefix) {
  const source = `export default { ${prefix} authPublish(client, message) { return !message.topic.startsWith('admin/'); } };`;
  return (scope) => ({ HANDLERS: tempFile(scope, 'hook.mjs', source) });
}

/** Rules whose topics resemble the load's topics, but match none of them. */
function missedRules(count) {
  const rules = Array.from({ length: count }, (_, number) => ({
    topic: `devices/+/other-${number}`,
    deny: 'no',
  }));
  return (scope) => ({ RULES_FILE: tempFile(scope, 'rules.yaml', JSON.stringify({ rules })) });
}

const SCHEMA = {
  type: 'object',
  required: ['celsius'],
  properties: { celsius: { type: 'number', maximum: 100 } },
};

function schemaRule(scope) {
  return {
    RULES_FILE: tempFile(
      scope,
      'rules.yaml',
      JSON.stringify({ rules: [{ topic: 'devices/#', schema: SCHEMA }] }),
    ),
  };
}

function schemaHandler(scope) {
  const source = `import { Ajv } from '${import.meta.resolve('ajv')}';
    const validate = new Ajv().compile(${JSON.stringify(SCHEMA)});
    export default { authPublish: (client, { payload }) => validate(JSON.parse(payload.toString())) };`;
  return { HANDLERS: tempFile(scope, 'schema.mjs', source) };
}

/** Mosquitto in place of the sink, with a subscriber of its own that counts. */
async function mosquitto(scope) {
  const { port } = await startMosquitto(scope, 'max_queued_messages 0\nconnection_messages false');
  const subscriber = await connectDevice(port, 'counter');
  scope.after(() => subscriber.destroy());
  subscriber.on('error', () => {}).write(packet(0x82, '00 01', string('#'), '00'));
  await once(subscriber, 'data');
  const tally = new Tally();
  tally.watch(subscriber);
  return { port, tally };
}

/**
 * Each workload has a load and its rows: `[label, contender, own load]`. The first row is what the others are
 * compared with. `isFresh` starts new processes for each repeat, and `broker` stands in for the counting sink.
 */
export function workloads(scope) {
  const authority = createAuthority(scope);
  const server = authority.issue();
  const production = productionSetUp();
  const HAPROXY = ['HAProxy', haproxy()];
  const PIPE = ['Node, bytes piped unread', nodeRelay('pipe')];
  const OTHERS = [HAPROXY, ['nginx', nginx], PIPE, ['Node, parse and regenerate', nodeRelay('regenerate')]];
  const PLAIN = ['mproxy', mproxy()];
  const ACL = ['mproxy, passwords and ACL', mproxy(guarded())];
  const ROLES = ['mproxy, ten roles each', mproxy(withRoles)];
  const BY_TOPIC = [
    'mproxy, the same with metrics by topic',
    mproxy((own) => ({ ...guarded()(own), METRICS_TOPICS: 'devices/+/state,fleet/#,alarms/#' })),
  ];
  const WATCHING = [
    ['mproxy, inspector', mproxy({ INSPECTOR_PORT: 0 })],
    ['mproxy, packet log', mproxy({ LOG_LEVEL: 'debug' })],
    ['mproxy, capture', mproxy((own) => ({ CAPTURE_DIR: tempFolder(own) }))],
  ];
  const TLS = { secureContext: createSecureContext({ ca: authority.cert }) };
  const TLS_ROWS = [
    ['HAProxy', haproxy(server.cert + server.key)],
    [PIPE[0], nodeRelay('pipe', server.cert + server.key)],
    ['mproxy', mproxy(servingTls(server), 'MQTTS_PORT')],
  ];

  return {
    burst: {
      load: burst(),
      rows: [
        ...OTHERS,
        PLAIN,
        ACL,
        ROLES,
        ['mproxy, sync hook', mproxy(hook(''))],
        ['mproxy, async hook', mproxy(hook('async'))],
        ['mproxy, topic prefix', mproxy({ TOPIC_PREFIX: 'tenants/%u/' })],
        ...WATCHING.slice(0, 2),
        ['mproxy, one other client traced', mproxy({ LOG_CLIENTS: 'd1' })],
      ],
    },
    rules: {
      load: burst(),
      rows: [
        ['sync hook', mproxy(hook(''))],
        ['10 rules, none matching', mproxy(missedRules(10))],
        ['1,000 rules, none matching', mproxy(missedRules(1000))],
      ],
    },
    schema: {
      load: burst({ isJson: true }),
      rows: [
        ['handler with JSON.parse and ajv', mproxy(schemaHandler)],
        ['schema rule', mproxy(schemaRule)],
      ],
    },
    fleet: { load: fleet(200), rows: [...OTHERS, PLAIN, ACL, BY_TOPIC, ...WATCHING] },
    'fleet-tls': { load: fleet(200, TLS), rows: TLS_ROWS },
    production: {
      load: fleet(200, { ...TLS, tokenOf: production.tokenOf }),
      rows: [
        ...TLS_ROWS.slice(0, 2),
        [
          'mproxy, production set-up',
          mproxy(
            async (own) => ({ ...(await production.settings(own)), ...servingTls(server) }),
            'MQTTS_PORT',
          ),
        ],
      ],
    },
    // With more, the proxy would need over 20,000 descriptors.
    'large-fleet': {
      load: fleet(9000),
      rows: [
        HAPROXY,
        PIPE,
        ACL,
        ROLES,
        [
          `${ACL[0]}, TLS`,
          mproxy((own) => ({ ...guarded()(own), ...servingTls(server) }), 'MQTTS_PORT'),
          fleet(9000, TLS),
        ],
      ],
    },
    'fan-out': { load: fanOut(1000), rows: [HAPROXY, PIPE, PLAIN, ACL] },
    'idle-tls': { load: idle(8000, TLS), isFresh: true, rows: TLS_ROWS },
    'round-trip': { load: fleet(1), rows: [...OTHERS, PLAIN] },
    idle: { load: idle(8000), isFresh: true, rows: [...OTHERS, PLAIN, ACL] },
    websocket: {
      load: burst(),
      rows: [
        ['mproxy, TCP', PLAIN[1]],
        ['mproxy, WebSocket', mproxy({}, 'WS_PORT'), burst({ webSocket: true })],
        ['Node, ws messages piped unread', nodeRelay('ws'), burst({ webSocket: true })],
      ],
    },
    tls: { load: burst(TLS), rows: TLS_ROWS },
    'mqtt5-properties': {
      load: burst({ version: 5 }),
      rows: [HAPROXY, PLAIN, ACL, ['mproxy, topic prefix', mproxy({ TOPIC_PREFIX: 'tenants/%u/' })]],
    },
    '1MiB-payloads': { load: burst({ payloadSize: 1024 * 1024 }), rows: [HAPROXY, PIPE, PLAIN, ACL] },
    downlink: { load: burst({ downlink: true }), rows: [HAPROXY, PLAIN, ACL] },
    'new-topics': { load: burst({ unique: true }), rows: [HAPROXY, PLAIN, ACL, ROLES] },
    connects: { load: connects(), rows: [PIPE, HAPROXY, PLAIN, ACL] },
    'connects-beside-fleet': { load: connects(1000), rows: [PIPE, PLAIN] },
    mosquitto: { load: burst(), broker: mosquitto, rows: [HAPROXY, PLAIN, ACL] },
    scale: {
      load: burst(),
      rows: [
        ACL,
        ['80 clients', ACL[1], burst({ clients: 80 })],
        ['160 topics each', ACL[1], burst({ topics: 160 })],
        ['10 users', mproxy(guarded({ users: 10 }))],
        ['100,000 users', mproxy(guarded({ users: 100_000 }))],
        ['30 rules each', mproxy(guarded({ extra: 27 }))],
        ['300 rules each', mproxy(guarded({ extra: 297 }))],
        ['640-byte payloads', ACL[1], burst({ payloadSize: 640 })],
        ['640-byte payloads, HAProxy', HAPROXY[1], burst({ payloadSize: 640 })],
      ],
    },
    'fleet-scale': {
      load: fleet(200),
      rows: [
        ['200 devices', ACL[1]],
        ['2,000 devices', ACL[1], fleet(2000)],
        ['2,000 devices, HAProxy', HAPROXY[1], fleet(2000)],
      ],
    },
    'idle-scale': {
      load: idle(8000),
      isFresh: true,
      rows: [
        ['8,000 connections', PLAIN[1]],
        ['800 connections', PLAIN[1], idle(800)],
      ],
    },
  };
}
