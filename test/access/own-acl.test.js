import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parseOwnAcl } from '../../dist/lib/handlers/acl/own-acl-format.js';
import { firstAcl } from '../../dist/lib/index.js';
import { policyOf } from '../../dist/lib/policy/client-state.js';
import { aclOf, asking, fakeClient } from './asking.js';

const allow = (action, topic, more) => ({ permission: 'allow', action, topic, ...more });
const deny = (action, topic, more) => ({ permission: 'deny', action, topic, ...more });
const NO_RULE = 'no rule in acl allows it';

function holding(acl, handler = firstAcl([]), client = fakeClient('alice')) {
  policyOf(client).rights = { acl: parseOwnAcl(acl, 'acl') };
  return asking(handler, client);
}

test('the first rule that matches decides, by topic, QoS and retain', () => {
  const ask = holding([
    deny('publish', 't/2', { retain: true }),
    allow('publish', 't/+', { qos: [0, 1] }),
    allow('all', 'u/${username}/${clientid}'),
  ]);
  assert.deepEqual(
    [
      ask.publish('t/2'),
      ask.publish('t/2', { retain: true }),
      ask.publish('t/1', { qos: 2 }),
      ask.subscribe('t/1'),
      ask.publish('u/alice/id'),
    ],
    [true, 'acl[0]', NO_RULE, NO_RULE, true],
  );
});

test('a subscription must lie within a rule, and denies still filter its deliveries', () => {
  const ask = holding([deny('all', 't/secret'), allow('subscribe', 't/+')]);
  assert.deepEqual(
    [
      ask.subscribe('t/+'),
      ask.subscribe('t/#'),
      ask.subscribe('+/a'),
      ask.deliver('t/a'),
      ask.deliver('t/secret'),
      ask.subscribe('$share/g/t/+'),
    ],
    [true, NO_RULE, NO_RULE, true, 'acl[0]', 'acl[0]'],
  );
});

test('eq compares literally', () => {
  const ask = holding([
    deny('subscribe', 'eq #'),
    allow('subscribe', 'eq t/#', { qos: [1] }),
    allow('publish', 'eq ${username}'),
  ]);
  assert.deepEqual(
    [
      ask.subscribe('#'),
      ask.subscribe('t/#', 1),
      ask.subscribe('t/a', 1),
      ask.deliver('t/a'),
      ask.publish('alice'),
      ask.publish('${username}'),
    ],
    ['acl[0]', true, NO_RULE, true, NO_RULE, true],
  );
});

test('an identity with a wildcard or a slash gets nothing from a placeholder', () => {
  for (const id of ['#', '+', 'a/b', '']) {
    const ask = holding([allow('all', 'd/${clientid}')], undefined, fakeClient('alice', id));
    assert.deepEqual([ask.publish('d/a/b'), ask.subscribe(`d/${id}`)], [NO_RULE, NO_RULE]);
  }
});

test('a list falls through to the file, an object does not, and a superuser skips both', (t) => {
  const file = aclOf(t, 'pattern file\npattern deny own');
  assert.deepEqual(
    ['own', 'file', 'other'].map((topic) => holding([allow('all', 'own')], file).publish(topic)),
    [true, true, 'no rule in acl or acl.conf allows it'],
  );
  assert.deepEqual(
    ['own', 'sub', 'file'].map((topic) => holding({ pub: ['own'], sub: ['sub'] }, file).publish(topic)),
    [true, NO_RULE, NO_RULE],
  );

  const root = fakeClient('root');
  policyOf(root).rights = { isSuperuser: true, acl: parseOwnAcl({}, 'acl') };
  assert.equal(asking(file, root).publish('own'), true);
});

test('an acl that is not understood in full is refused', () => {
  const broken = [
    'all',
    { pubs: [] },
    { pub: 't' },
    [null],
    [allow('all', 't', { ipaddr: '10.0.0.1' })],
    [allow('write', 't')],
    [deny('all', '${cert_subject}')],
    [deny('all', 'a#')],
    [deny('all', 't', { qos: [3] })],
    [{ permission: 'yes', action: 'all', topic: 't' }],
  ];
  for (const acl of broken) assert.throws(() => parseOwnAcl(acl, 'acl'), /^Error: acl/);
});
