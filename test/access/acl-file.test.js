import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { FilterList } from '../../dist/lib/handlers/acl/filter-list.js';
import { topicMatches } from '../../dist/lib/index.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { parseAclText } from '../support/parsers.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';
import { aclOf, asking, fakeClient } from './asking.js';

const ACL = `# Anonymous clients
topic read public/#

user alice
topic home/#
topic deny home/safe/#
topic write with space/+
user bob smith
topic read home/+/temp
user alice
topic read shared/secret
pattern readwrite devices/%u/#
pattern write dev-%c/status
pattern read shared/#
pattern deny shared/secret
pattern deny devices/%u/locked
`;
const NO_RULE = 'no rule in acl.conf allows it';

const CASES = [
  [undefined, 'deliver', 'public/a', true],
  [undefined, 'publish', 'public/a', NO_RULE],
  [undefined, 'publish', 'devices//a', NO_RULE],
  [undefined, 'deliver', 'shared/a', true],
  ['alice', 'deliver', 'public/a', NO_RULE],
  ['alice', 'publish', 'home', true],
  ['alice', 'publish', 'home/safe/code', 'acl.conf:6'],
  ['alice', 'publish', 'with space/a', true],
  ['alice', 'deliver', 'with space/a', NO_RULE],
  ['alice', 'deliver', 'shared/secret', true],
  ['alice', 'publish', 'devices/alice/a', true],
  ['alice', 'publish', 'devices/alice/locked', 'acl.conf:16'],
  ['alice', 'publish', 'devices/bob/a', NO_RULE],
  ['alice', 'publish', 'dev-id/status', true],
  ['bob smith', 'deliver', 'home/a/temp', true],
  ['bob smith', 'deliver', 'shared/secret', 'acl.conf:15'],
  ['+', 'publish', 'devices/alice/a', NO_RULE],
  ['#', 'deliver', 'shared/a', NO_RULE],
  ['alice/a', 'publish', 'devices/alice/a/b', NO_RULE],
  ['%c', 'publish', 'devices/id/a', NO_RULE],
  ['alice', 'subscribe', '#', true],
  ['alice', 'subscribe', 'home/safe/+', 'acl.conf:6'],
  ['alice', 'subscribe', 'elsewhere/#', NO_RULE],
  ['alice', 'subscribe', '$share/g/home/kitchen/#', true],
  ['alice', 'subscribe', '$share/g/shared/#', true],
  ['alice', 'subscribe', '$share/g/home/#', 'acl.conf:6, and a shared subscription must be readable in full'],
  ['bob smith', 'subscribe', '$queue/home/+/+', NO_RULE],
];

const SAVED_AS = {
  'plain text': (text) => text,
  'UTF-8 with a byte-order mark and CRLF': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'little-endian UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le'),
  'big-endian UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'tabs, indents and capitals': (text) =>
    text.replace(
      /^(user|topic|pattern) (?:(read|write|deny) )?(.*)/gm,
      (_, word, access = '', rest) => `  ${word.toUpperCase()}\t${access.toUpperCase()} \t${rest}  `,
    ),
};

for (const [form, save] of Object.entries(SAVED_AS)) {
  test(`an ACL saved as ${form} decides as documented`, (t) => {
    const acl = aclOf(t, save(ACL));
    for (const [user, action, topic, expected] of CASES) {
      assert.equal(asking(acl, fakeClient(user))[action](topic), expected, `${user} ${action} ${topic}`);
    }
  });
}

test('wildcards at the start do not reach $ topics', (t) => {
  const ask = asking(aclOf(t, 'topic #\ntopic +/a\ntopic read $SYS/uptime'), fakeClient());
  assert.deepEqual(
    [ask.publish('$http/GET/'), ask.deliver('$SYS/a'), ask.subscribe('$other/#'), ask.subscribe('$SYS/#')],
    [NO_RULE, NO_RULE, NO_RULE, true],
  );
});

test('a line that is broken or ambiguous is named, with its cause', (t) => {
  const lines = {
    'topic raed a': /expected read, write, readwrite or deny, not "raed"/,
    'topic read': /expected a topic filter/,
    'topic read a/b # why': /a comment needs a line of its own/,
    'topic a/b # why': /a comment needs a line of its own/,
    'user alice # admin': /a comment needs a line of its own/,
    'pattern read a/#/b': /must be whole levels/,
    user: /expected a user name/,
    'alice:SECRET': /starts with user, role, member, topic, pattern or #$/,
  };
  for (const [line, cause] of Object.entries(lines)) {
    assert.throws(
      () => parseAclText(`\n${line}`, 'acl.conf'),
      ({ message }) => message.startsWith('acl.conf:2: ') && cause.test(message),
    );
  }
  assert.throws(() => aclOf(t, Buffer.from('\nuser josé', 'latin1')), /acl.conf:2: the line is not UTF-8/);
});

const levels = (...choices) => fc.array(fc.constantFrom(...choices), { maxLength: 3 });
const filter = fc
  .tuple(levels('a', 'b', '+', '$s'), fc.boolean())
  .map(([parts, isOpen]) => [...parts, ...(isOpen || parts.length === 0 ? ['#'] : [])].join('/'));
const topicsOf = (depth) =>
  depth === 0
    ? []
    : ['a', 'b', 'z', '$s'].flatMap((level) => [
        level,
        ...topicsOf(depth - 1).map((rest) => `${level}/${rest}`),
      ]);
const TOPICS = topicsOf(5);

test('matching agrees with a regular expression, in a short list and in a tree', () => {
  const asPattern = (text) =>
    new RegExp(
      `^${text.startsWith('$') ? '' : '(?!\\$)'}${text.replaceAll('$', '\\$').replaceAll('+', '[^/]*').replace('/#', '(/.*)?').replace('#', '.*')}$`,
    );
  const topic = levels('a', 'b', 'ab', '', '$s')
    .map((parts) => parts.join('/'))
    .filter(Boolean);
  const property = fc.property(fc.array(filter, { maxLength: 30, size: 'max' }), topic, (filters, name) => {
    assert.deepEqual(
      filters.map((one) => topicMatches(one, name)),
      filters.map((one) => asPattern(one).test(name)),
    );
    const items = filters.map((one) => ({ filter: one }));
    assert.equal(
      new FilterList(items).first(name),
      items.find((item) => asPattern(item.filter).test(name)),
    );
  });
  fc.assert(property, { seed: 1883, numRuns: 1000 });
});

const rule = fc.tuple(
  fc.constantFrom('topic', 'pattern'),
  fc.constantFrom('read', 'read', 'write', 'deny'),
  filter,
);

test('a subscription is granted exactly if some of it is readable, and a shared one if all is', (t) => {
  const property = fc.property(
    fc.array(rule, { maxLength: 6 }),
    fc.array(filter, { maxLength: 6 }),
    (rules, filters) => {
      const ask = asking(aclOf(t, rules.map((words) => words.join(' ')).join('\n')), fakeClient());
      for (const wanted of filters) {
        const readable = TOPICS.filter((topic) => topicMatches(wanted, topic)).map(
          (topic) => ask.deliver(topic) === true,
        );
        assert.equal(ask.subscribe(wanted) === true, readable.some(Boolean));
        assert.equal(ask.subscribe(`$share/g/${wanted}`) === true, readable.every(Boolean));
      }
    },
  );
  fc.assert(property, { seed: 1883, numRuns: 200 });
});

test('Mosquitto, given the same file, lets the same messages through', needs('mosquitto'), async (t) => {
  const content = `${ACL}pattern sync\nuser root\ntopic #\n`;
  const broker = await startMosquitto(t, `acl_file ${tempFile(t, 'acl.conf', content)}`);
  const acl = aclOf(t, content);
  const topics = [
    ...new Set(CASES.filter(([, action]) => action !== 'subscribe').map(([, , topic]) => topic)),
  ];
  const root = await connectClient(t, broker.url, { username: 'root' });
  await root.subscribeAsync('#');
  let rounds = 0;
  const passing = async (sender, receiver) => {
    receiver.messages.length = 0;
    const payload = String(++rounds);
    for (const topic of [...topics, 'sync']) await sender.publishAsync(topic, payload, { qos: 1 });
    await receiver.messages.first((message) => message.topic === 'sync' && message.payload === payload);
    return receiver.messages
      .filter((message) => message.payload === payload)
      .map(({ topic }) => topic)
      .slice(0, -1);
  };

  for (const username of [undefined, 'alice', 'bob smith', 'stranger']) {
    const client = await connectClient(t, broker.url, { username, clientId: 'id' });
    await client.subscribeAsync('#');
    const ask = asking(acl, fakeClient(username));
    assert.deepEqual(
      await passing(client, root),
      topics.filter((topic) => ask.publish(topic) === true),
    );
    assert.deepEqual(
      await passing(root, client),
      topics.filter((topic) => ask.deliver(topic) === true),
    );
    await client.endAsync();
  }
});

test("a name or id with a wildcard loses the patterns' grants, and never their denies", (t) => {
  const acl = aclOf(t, 'pattern deny admin/#\npattern deny d/%c/secret\npattern read d/#');
  assert.equal(asking(acl, fakeClient('a', 'dev+')).publish('admin/unlock'), 'acl.conf:1');
  const nested = asking(acl, fakeClient('a', 'x/y'));
  assert.deepEqual([nested.deliver('d/x/y/secret'), nested.deliver('d/x/y')], ['acl.conf:2', true]);
  const bottomless = asking(acl, fakeClient('a', '/'.repeat(60_000)));
  assert.deepEqual([bottomless.deliver('d/x'), bottomless.subscribe('#')], ['acl.conf:2', NO_RULE]);
});

test('a filter deeper than any rule is decided like one a level deeper', (t) => {
  const ask = asking(aclOf(t, 'topic a/#\ntopic deny a/b/#\ntopic c/+'), fakeClient());
  const tail = '/+'.repeat(30_000);
  assert.deepEqual(
    ['a/+', 'a/b', 'c'].map((head) => ask.subscribe(head + tail)),
    [true, 'acl.conf:2', NO_RULE],
  );
});

test('a placeholder that would be taken as text gets a warning', () => {
  const { warnings } = parseAclText('topic deny a/%u\npattern a/%u\npattern a/${username}', 'acl');
  assert.deepEqual(
    warnings.map((warning) => warning.split(': ')[0]),
    ['acl:1', 'acl:3'],
  );
});

test('a letter that is stored apart from its accent gets a warning', () => {
  const warningsOf = (form) => parseAclText('topic #\ntopic deny küche/#'.normalize(form), 'acl').warnings;
  assert.match(warningsOf('NFD').join(), /^acl:2: a letter is stored apart from its accent/);
  assert.deepEqual(warningsOf('NFC'), []);
});
