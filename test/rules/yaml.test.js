import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { stringify } from 'yaml';
import { EvaluationContext } from '../../dist/lib/rules/engine/evaluation-context.js';
import { readRules } from '../../dist/lib/rules/load/rules-file.js';

function load(text, schemaFile) {
  return readRules('/rules.yaml', (path) => (path === '/rules.yaml' ? text : schemaFile));
}

/** A file of one rule, whose first key is on line 2. */
const rule = (keys) => `rules:\n  - ${keys.replaceAll('\n', '\n    ')}\n    last: true\n`;
const inline = (schema) => rule(`schema:\n  ${schema.replaceAll('\n', '\n  ')}`);
/** The compiled form of a rule without expressions, leaving out how it was written. */
const meaning = (keys) => JSON.stringify({ ...load(rule(keys))[0], text: undefined });

test('a block scalar is read without its final line break', () => {
  for (const [key, value] of [
    ['topic', 'home/#'],
    ['rename', 'a/b'],
    ['on', 'deliver'],
    ['deny', 'not here'],
    ['name', 'a name'],
    ['retain', 'true'],
  ])
    for (const style of ['>', '|', '>+', '|-', '> # why'])
      assert.equal(meaning(`${key}: ${style}\n  ${value}\n`), meaning(`${key}: ${value}`));
  assert.ok(load(rule('client: >\n  pump-*'))[0].matchesClient({ id: 'pump-1' }));
});

test('what YAML would change in a rule is refused, with the line and a hint', () => {
  for (const [keys, hint] of [
    ['when: ! (client.id == "admin")', /tag; put it in quotes/],
    ['when: ! retain', /tag; put it in quotes/],
    ['when: !retain', /put it in quotes/],
    ['when: !!retain', /put it in quotes/],
    ['user: ! ann', /tag; put it in quotes/],
    ['user: [! ann]', /tag; put it in quotes/],
    ['user: ! [ann]', /tag; put it in quotes/],
    ['user: !!binary YW5u', /tag; put it in quotes/],
    ['when: && retain', /anchor; put it in quotes/],
    ['topic: >\n  a/b\n  c/d', /one line.*\[a, b\]/],
    ['topic: |\n  a/b\n  c/d', /one line/],
    ['topic: a/b\n  c/d', /one line/],
    ['topic: >\n  a/b # why', /move it above/],
    ['client:\n  - a\n   - b', /one line/],
    ['client: [a\n  b]', /one line/],
    ['rename: "a/\n  b"', /one line/],
    ['topic: home/ #', /as a comment/],
    ['topic: home/ #rest', /as a comment/],
    ['topic: [a, #,\n  b]', /as a comment; put it in quotes/],
    ['client: pump #3', /as a comment/],
    ['when: topic == "a #b"', /as a comment/],
    ['when: >\n  retain // kept\n  && size > 0', /after \|/],
    ['when: retain // kept\n  && size > 0', /after \|/],
    ["when: 'topic != '' && client.id != '' '", /double quotes/],
    ['when: retain ? true : false', /put it in quotes/],
    ['when:\n  retain ? true : false', /holds ": ", put it in quotes/],
    ["when: 'a' == topic", /put it in quotes/],
    ['when: "topic.matches(\'\\bon\')"', /backspace/],
    ['when: "topic.matches(\'\\d\')"', /double the backslash/],
    ['user: "PLANT\\nancy"', /starts an escape/],
    ['user: ~', /leave the key out/],
    ['rename: null', /leave the key out/],
    ['deny: null', /leave the key out/],
    ['<<: { user: ann }', /repeat the keys/],
    ['userProperties: { 1: topic, "1": topic }', /twice/],
  ])
    assert.throws(() => load(rule(keys)), new RegExp(`^Error: /rules.yaml:2: .*${hint.source}`), keys);
  for (const [text, hint] of [
    [rule('user: a\nuser: b'), /:3: .*give the key once/],
    ['rules: []\n---\nrules: []', /:2: a second YAML document.*remove the ---/],
    ['```yaml\nrules: []\n```', /:1: remove the ``` lines/],
    ['%FOO\n---\nrules: []', /:1: .*remove the line/],
  ])
    assert.throws(() => load(text), hint);
});

test('comments, anchors and long values keep their meaning', () => {
  for (const keys of [
    'topic: a/# # why',
    'topic: a/b #why',
    'topic: a/ # why',
    'client: [a/#, "b, #,", # why\n  #old,\n  c]',
    'topic: "a/\\\n  b"',
    'user: !!str 007',
    'user: null',
    'user: &who ann\nclient: *who',
    'client: &unused a',
    'deny: no # why',
    'deny: a long\n  reason',
    "when: topic == 'a' #it's so",
    'when: retain\n  && size > 0 // why',
    'when: |\n  retain // kept\n  && size > 0',
    'when: >\n  topic == "mqtt://a"\n  && size > 0',
    "when: 'topic == ''a'' && retain'",
    'userProperties: { gone: null }',
  ])
    assert.doesNotThrow(() => load(`%YAML 1.2\n---\n${rule(keys)}`), keys);
});

test('what a program writes as YAML or JSON is read back the same', () => {
  const parts = [
    'a',
    ' ',
    '#',
    ' #',
    '!',
    '&',
    ': ',
    '"',
    "'",
    '\\',
    ',',
    '~',
    '1',
    '>',
    'long words '.repeat(9),
  ];
  const text = fc.array(fc.constantFrom(...parts), { maxLength: 6 }).map((all) => `${all.join('')}z`);
  fc.assert(
    fc.property(text, (typed) => {
      const file = { rules: [{ client: [typed], deny: typed }] };
      for (const written of [JSON.stringify(file), stringify(file, { lineWidth: 0 })]) {
        const [{ deny, matchesClient }] = load(written);
        assert.deepEqual([deny, matchesClient({ id: typed })], [typed, true]);
      }
    }),
    { seed: 1, numRuns: 300 },
  );
  const start = 'a long name '.repeat(7);
  assert.ok(load(rule(`client: ${start.trim()}\n  folded`))[0].matchesClient({ id: `${start}folded` }));
});

for (const [where, read, line] of [
  ['an inline schema', (schema) => load(inline(schema)), 'rules.yaml:3'],
  ['a schema file', (schema) => load(rule('schema: s.yaml'), schema), 's.yaml:1'],
]) {
  test(`${where} is read as meant`, () => {
    for (const [schema, valid, invalid] of [
      ['pattern: >\n  ^on$', 'on', 'off'],
      ['const: |\n  on', 'on', 'on\n'],
      ['const: |+\n  on', 'on\n', 'on'],
      ['properties: { 007: { const: 1 }, 1.10: false }', { '007': 1, 1.1: 1 }, { '007': 2 }],
      ['enum: [ON, 1, null, "007"] # why', 'ON', true],
      ['const: { type: 1, required: [2] }', { type: 1, required: [2] }, {}],
      ['properties: { type: false, pattern: true }', { pattern: 1 }, { type: 1 }],
      ['description: see #42\npattern: "^\\t$"', '\t', 't'],
    ]) {
      const [{ schema: check }] = read(schema);
      const errorOf = (value) =>
        check(new EvaluationContext({}, { payload: Buffer.from(JSON.stringify(value)) }));
      assert.deepEqual([errorOf(valid), typeof errorOf(invalid)], [undefined, 'string'], schema);
    }
  });

  test(`what YAML would change in ${where} is refused`, () => {
    for (const [schema, hint] of [
      ['const: ! a', /tag/],
      ['const: !a b', /put it in quotes/],
      ['const: #fff', /as a comment/],
      ['const: room #1', /as a comment/],
      ['enum: [007]', /reads 007 as 7/],
      ['enum: [1.10, TRUE]\ntype: string', /not as text/],
      ['type: [string, null]', /not as text; put it in quotes/],
      ['pattern: "\\bon"', /backspace/],
      ['pattern: ^(a|\n  b)$', /one line/],
      ['properties: { <<: { type: string } }', /allOf/],
      ['{ const: a, b }', /a comma ends a value/],
    ])
      assert.throws(() => read(schema), new RegExp(`${line}: .*${hint.source}`), schema);
  });
}

test('under %YAML 1.1, a choice that becomes a boolean is refused', () => {
  assert.throws(
    () => load(`%YAML 1.1\n---\n${inline('enum: [ON, OFF]')}`),
    /:5: enum: YAML reads ON as true/,
  );
});

test('a key from another tool gets one error, which says what to write', () => {
  for (const [key, hint] of [
    ['drop: true', 'write deny, with the reason'],
    ['allow: true', 'write last: true, above a rule that denies the rest'],
    ['if: retain', 'write when'],
    ['client_id: a', 'write client'],
    ['remove: a', "write payload: payload.without('name')"],
    ['two_way: true', 'the nearest is twoWay'],
    ['deyn: x', 'the nearest is deny'],
  ])
    assert.throws(() => load(`rules:\n- ${key}`), {
      message: `/rules.yaml:2: there is no key ${key.split(':')[0]}; ${hint}`,
    });
  assert.throws(() => load(rule('colour: red')), /no key colour; expected name, on, topic/);
});

test('a name that is surely a mistake loads, with a warning', () => {
  const warningsOf = (keys) => {
    const warnings = [];
    readRules(
      '/rules.yaml',
      () => rule(keys),
      (warning) => warnings.push(warning),
    );
    return warnings.join('\n');
  };
  for (const [keys, hint] of [
    ['user: "!ann"', 'when: client.username != '],
    ['topic: [a, "!a/b"]', 'last: true'],
    ['topic: home/${clientid}/#', 'no placeholder'],
    ['topic: home/%u/#', 'no placeholder'],
    ['client: pump.*', 'client.id.matches'],
    ['client: pump-+', 'a final \\*'],
    ['user: ann or bob', 'several as'],
    ['when: size > 9/5', '9.0/5'],
    ['userProperties: { a: "payload == \'1\'" }', 'text in place of payload'],
  ])
    assert.match(warningsOf(keys), new RegExp(`^/rules.yaml:2: ${keys.split(':')[0]}: .*${hint}.*$`));
  for (const keys of [
    'user: [ann!, a+b@c.org, "auth0|5", host$]',
    'topic: [$SYS/#, a/+x/#rest, 50%/a]',
    'client: a.b-*',
  ])
    assert.equal(warningsOf(keys), '');
});

test('a reason keeps the words that YAML would take for a comment', () => {
  const reasons = ['see ticket #42', 'nobody may subscribe to #', 'no # why'];
  assert.deepEqual(
    reasons.map((reason) => load(`rules:\n- deny: ${reason}\n`)[0].deny),
    ['see ticket #42', 'nobody may subscribe to #', 'no'],
  );
});
