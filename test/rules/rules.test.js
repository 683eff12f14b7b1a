import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { rules as exported } from '../../dist/lib/index.js';
import { topicMatches } from '../../dist/lib/api.js';
import { TopicPattern } from '../../dist/lib/rules/engine/topic-pattern.js';
import { RuleIndex } from '../../dist/lib/rules/engine/rule-index.js';
import { rules } from '../../dist/lib/rules/rules.js';
import { pcap, publish, Tcp } from '../capture/support.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startHere } from '../support/service.js';

function load(t, text, files = {}, make = rules) {
  const path = tempFile(t, 'rules.yaml', typeof text === 'string' ? text : JSON.stringify({ rules: text }));
  for (const [name, content] of Object.entries(files))
    writeFileSync(join(dirname(path), name), JSON.stringify(content));
  return make({ path, signal: t.signal });
}

/** Sends a message through a gate. Returns the result as `topic payload`, or the reason for its denial. */
function through(handler, topic, payload = '', clientFields = {}, gate = 'authPublish') {
  const client = {
    id: 'dev',
    address: '10.0.0.1',
    transport: 'tcp',
    protocolVersion: 5,
    state: {},
    ...clientFields,
  };
  const message = {
    topic,
    payload: Buffer.from(payload),
    retain: false,
    qos: 0,
    will: false,
    properties: {},
  };
  return handler[gate](client, message)?.deny ?? `${message.topic} ${message.payload}`.trim();
}

test('a list without its brackets is refused, since it would match nobody', (t) => {
  assert.throws(() => load(t, 'rules:\n  - client: a, b\n    deny: x'), /:2: client: a list needs brackets/);
  assert.doesNotThrow(() => load(t, 'rules:\n  - client: "a, b"\n    deny: x'));
});

test('all errors in a file are reported together, each with its line and cause', (t) => {
  const cases = [
    ['{ topics: a, deny: x }', /no key topics; the nearest is topic/],
    ['{ topic: a/#/b, deny: x }', /# must be in the last level/],
    ['{ topic: , deny: x }', /it is empty; if it starts with #, put it in quotes/],
    ['{ client: [], deny: x }', /list is empty/],
    ['{ client: a*b, deny: x }', /only at the end/],
    ['{ client: “a”, deny: x }', /curly/],
    ['{ address: 10.0.0.0/33, deny: x }', /CIDR/],
    ['{ topic: a/+x, rename: "b/${y}" }', /no topic of this rule defines y/],
    ['{ topic: cmd/*, deny: x }', /\* is not a wildcard/],
    ['{ topic: a/+x, rename: "b/{x}" }', /write \$\{x\}/],
    ['{ rename: b/$clientid }', /write \$\{clientid\}/],
    ['{ rename: a/+ }', /not a legal topic/],
    ['{ when: "payload.a >", deny: x }', /when: /],
    ['{ when: topic, deny: x }', /gives a string/],
    ['{ when: client.name == "a", deny: x }', /client has no name/],
    ['{ on: connect, when: retain, deny: x }', /retain/],
    ['{ when: "topic.matches(topic)", deny: x }', /pattern in quotes/],
    ['{ payload: { a: 1 } }', /put it in quotes/],
    ['{ schema: { type: nmber } }', /schema: schema is invalid.* null, number/],
    ['{ schema: { items: { required: true } } }', /as in required: \[a, b\]/],
    ['{ schema: { requierd: [a] } }', /requierd/],
    ['{ schema: none.json }', /none.json: there is no such file/],
    ['{ schema: { $ref: "https://example.com/a.json" } }', /never fetched/],
    ['{ maxQos: 1 }', /cannot be used with on: publish/],
    ['{ on: publsh, deny: x }', /expected publish, deliver/],
    ['{ otherwise: a, last: true }', /needs schema/],
    ['{ deny: x, rename: a }', /no effect together with deny/],
    ['{ deny: false }', /the reason/],
    ['{ topic: a }', /does nothing/],
    ['{ topic: a/+, rename: b, twoWay: true, client: a }', /cannot be reversed/],
    ['{ topic: a, rename: b, twoWay: true }', /needs client or user/],
    ['{ on: connect, target: "mqtt://u:secret@h" }', /^(?!.*secret).*without credentials/],
  ];
  assert.throws(
    () => load(t, `rules:\n${cases.map(([rule]) => `  - ${rule}\n`).join('')}`),
    ({ message }) => {
      const lines = message.split('\n');
      assert.equal(lines.length, cases.length, message);
      for (const [index, [, cause]] of cases.entries())
        assert.match(lines[index].split(`rules.yaml:${index + 2}: `)[1], cause);
      return true;
    },
  );
  for (const [text, cause] of [
    ['', /rules: \[\]/],
    ['rules:', /expected a list/],
    ['rules:\n\t- deny: x', /:2: .*tab/],
    ['rules:\n- client: *\n  deny: x', /:2: .*quotes/],
    ['rules:\n- when: !retain\n  deny: x', /:2: .*quotes/],
  ])
    assert.throws(() => load(t, text), cause);
});

test('names keep the text that was typed, also with the exported rules()', (t) => {
  const handler = load(t, 'rules:\r\n- user: [007, true]\r\n  deny: no\r\n', {}, exported);
  assert.deepEqual(
    ['007', '7', 'true'].map((username) => through(handler, 'a', '', { username })),
    ['rules.yaml:2: no', 'a', 'rules.yaml:2: no'],
  );
});

test('a combining accent gets a warning, in a schema too', (t) => {
  const warnings = [];
  const logger = {
    warn: (_fields, warning) => warnings.push(/\w+\.\w+:\d.*accent/.exec(warning)?.[0].split(': ')[0]),
  };
  const text = 'rules:\n- name: Küche\n  topic: Ku\u0308che\n  schema: s.json';
  load(t, text, { 's.json': { const: 'Ku\u0308che' } }, (options) => rules({ ...options, logger }));
  assert.deepEqual(warnings, ['rules.yaml:3', 's.json:1']);
});

for (const [expression, payload, result] of [
  ["{'c': payload.t / 10, 'id': client.id, 'n': size}", '{"t":215}', 'a {"c":21.5,"id":"dev","n":9}'],
  ['payload.t == 1 && payload.t < 2 && 3 - payload.t == 2.0', '{"t":1}', 'a true'],
  ["{'id': payload.id}", '{"id":9007199254740993}', 'a {"id":9007199254740993}'],
  ['payload', '[12345678901234567890123,{"__proto__":1}]', 'a [12345678901234567890123,{"__proto__":1}]'],
  [
    "payload.with('b', 'é')",
    '{"\\u00e4": ["\\u00b0C", "a\\/b\\n"]}',
    'a {"\\u00e4":["\\u00b0C","a\\/b\\n"],"b":"é"}',
  ],
  ['payload.id + 0.5', '{"id":9007199254740993}', /too large/],
  ['payload / 0', '1', /JSON cannot represent Infinity/],
  ['payload.t', '{}', /rules.yaml:1: .*\bt\b/],
  ['size(payload)', Buffer.of(0xff, 0xfe), 'a 2'],
  [
    "[payload].exists(one, one.matches('^(a+)+$')) || 'matches'.matches('x')",
    `${'a'.repeat(5000)}!`,
    'a false',
  ],
  ['payload', '['.repeat(65) + ']'.repeat(65), /nested over 64/],
  ['payload[0]', JSON.stringify(['['.repeat(70)]), `a ${'['.repeat(70)}`],
  ['payload', Buffer.alloc(1024 * 1024 + 1), /over 1048576 bytes/],
]) {
  test(`the payload ${expression} gives ${String(result).slice(0, 40)}`, (t) => {
    assert[result instanceof RegExp ? 'match' : 'equal'](
      through(load(t, [{ payload: expression }]), 'a', payload),
      result,
    );
  });
}

test('a schema can refer to files next to it, and a denial names the field', (t) => {
  const main = {
    $schema: 'https://json-schema.org/draft/2020-12/schema',
    $id: 'https://example.com/main.json',
    additionalProperties: false,
    properties: {
      id: { $ref: 'id.json' },
      n: { $ref: 'urn:acme:count' },
      at: { format: 'date-time' },
      list: { uniqueItems: true },
    },
  };
  const handler = load(t, [{ schema: 'main.json' }], {
    'main.json': main,
    'id.json': { pattern: '^(a+)+$' },
    'other.json': { $id: 'urn:acme:count', minimum: 0 },
  });
  for (const [value, result] of [
    [{ id: 'aa', at: '2026-01-01T00:00:00Z' }, /^a /],
    [{ id: `${'a'.repeat(5000)}!` }, /payload\.id must match/],
    [{ n: -1 }, /payload\.n must be >= 0/],
    [{ at: 'noon' }, /payload\.at must match format/],
    [{ extra: 1 }, /payload\.extra is not allowed/],
    [{ list: [[1], [2], 1, '1'] }, /^a /],
    [
      {
        list: [
          { a: 1, b: 2 },
          { b: 2, a: 1 },
        ],
      },
      /payload\.list must not repeat/,
    ],
  ])
    assert.match(through(handler, 'a', JSON.stringify(value)), result);
  assert.match(through(handler, 'a', Buffer.of(0xff)), /neither JSON nor text/);
});

test('a client id or topic level cannot redirect a rename to another part of the tree', (t) => {
  const handler = load(t, [
    { topic: 'id', rename: '${clientid}/a' },
    { topic: 'in/#rest', rename: '${rest}' },
  ]);
  for (const id of ['a/b', '+', '#', '$SYS', '', 'a\n'])
    assert.match(through(handler, 'id', '', { id }), /^rules.yaml:1: /);
  for (const topic of ['in/$SYS/a', 'in', 'in/']) assert.match(through(handler, topic), /^rules.yaml:1: /);
});

test('rules see earlier edits, apply once, and stop at last; two-way chains are undone in turn', (t) => {
  const chain = load(t, [
    { topic: 'b', rename: 'never' },
    { topic: ['a', '+'], rename: 'b' },
    { topic: 'b', rename: 'c', last: true },
    { deny: 'late' },
  ]);
  assert.equal(through(chain, 'a'), 'c');
  const twoWay = { client: '*', twoWay: true };
  const both = load(t, [
    { topic: 'a/+', rename: 'old/${topic}', ...twoWay },
    { topic: 'old/#rest', rename: 'dev/${clientid}/${rest}', ...twoWay },
  ]);
  assert.equal(through(both, 'a/x'), 'dev/dev/a/x');
  assert.deepEqual(
    ['dev/dev/a/x', 'dev/other/a/x'].map((topic) => through(both, topic, '', {}, 'authDeliver')),
    ['a/x', 'dev/other/a/x'],
  );
});

test('a client may always unsubscribe', (t) => {
  const handler = load(t, [{ on: 'subscribe', deny: 'no', last: true }]);
  assert.deepEqual(
    ['authSubscribe', 'authUnsubscribe'].map((gate) => through(handler, 'a', '', {}, gate)),
    ['rules.yaml:1: no', 'a'],
  );
});

test('the index finds the same filters as topicMatches', () => {
  const path = (levels) => fc.array(fc.constantFrom(...levels), { minLength: 1, maxLength: 3 });
  const filter = fc
    .tuple(path(['a', '', '$s', '+']), fc.constantFrom([], ['#']))
    .map((parts) => parts.flat().join('/') || '#');
  const property = fc.property(fc.array(filter), filter, (filters, topic) => {
    const all = filters.map((text, index) => ({ rule: { index }, pattern: new TopicPattern(text) }));
    assert.deepEqual(
      new RuleIndex(all).for(topic),
      all.filter(({ pattern }) => topicMatches(pattern.filter, topic)),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test('the rules reload when a schema changes, survive an invalid file, and count matches', async (t) => {
  const RULES_FILE = tempFile(t, 'rules.yaml', 'rules:\n- name: typed\n  schema: s.json\n');
  const schema = join(dirname(RULES_FILE), 's.json');
  writeFileSync(schema, '{"type":"number"}');
  const proxy = await startHere(t, { TARGET: (await startAedes(t)).url, RULES_FILE, METRICS_PORT: 0 });
  const client = await connectClient(t, proxy.url);
  await client.subscribeAsync('a');
  await client.publishAsync('a', 'first');
  await proxy.logged({ msg: 'denied', reason: 'typed, rules.yaml:2: payload must be number' });
  writeFileSync(schema, '{"type":"string"}');
  await proxy.logged({ msg: 'reloaded' });
  writeFileSync(RULES_FILE, 'rules:\n- deni: x\n');
  await proxy.logged({ msg: /^reload failed.*rules.yaml:2/ });
  for (const payload of ['[1]', 'second']) await client.publishAsync('a', payload);
  assert.equal((await client.messages.first()).payload, 'second');
  assert.match(
    await (await fetch(proxy.started.metrics)).text(),
    /^mproxy_rule_matches_total{rule="typed",place="rules.yaml:2"} 3$/m,
  );
});

const MIXED =
  'rules:\n- { topic: no, deny: closed }\n- { topic: num, schema: { type: number }, otherwise: bad }\n- { topic: old, rename: new }\n';

test('audit mode denies and diverts nothing, and still renames', async (t) => {
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    RULES_FILE: tempFile(t, 'rules.yaml', MIXED),
    AUDIT_ONLY: true,
  });
  const client = await connectClient(t, proxy.url);
  await client.subscribeAsync('#');
  for (const topic of ['no', 'num', 'old']) await client.publishAsync(topic, 'x');
  assert.deepEqual(
    (await client.messages.atLeast(3)).map(({ topic }) => topic),
    ['no', 'num', 'new'],
  );
  await proxy.logged({ msg: 'would deny', handler: 'rules' }, 2);
});

test('a dry run summarizes a capture under the ACL and the rules', async (t) => {
  const tcp = new Tcp();
  const frames = [
    ...tcp.connect({ will: { topic: 'old', payload: 'x' } }),
    tcp.up(...['no', 'no', 'old', 'fine', 'secret'].map((topic) => publish(topic))),
  ];
  const settings = {
    RULES_FILE: tempFile(t, 'rules.yaml', MIXED),
    ACL_FILE: tempFile(t, 'acl', 'topic deny secret\ntopic #'),
    AUDIT_ONLY: true,
  };
  const { code, stdout } = await runCommand(
    ['check', '--file', tempFile(t, 'a.pcap', pcap(frames))],
    settings,
  );
  assert.equal(code, 1);
  assert.match(
    stdout,
    /Of 7 .* 3 would be denied and 2 changed\.\ndenied: 2 × publish: rules.yaml:2: closed \(first: dev no\)\nchanged: 1 × will: rules.yaml:4 /,
  );
  assert.match(stdout, /denied: 1 × publish: .*acl:1/);
});
