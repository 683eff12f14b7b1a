import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { EvaluationContext } from '../../dist/lib/rules/engine/evaluation-context.js';
import { compileSchema } from '../../dist/lib/rules/json-schema/schema.js';

const draft = (number) => `http://json-schema.org/draft-0${number}/schema#`;
const DRAFT_2020 = 'https://json-schema.org/draft/2020-12/schema';

/** Returns a function that gives a payload's validation error. `files` is keyed by path, relative to the rules file. */
function load(schema, files = {}) {
  const warnings = new Set();
  const read = (path) => {
    const file = files[path.slice(1)] ?? assert.fail(`${path}: there is no such file`);
    return typeof file === 'string' ? file : JSON.stringify(file);
  };
  const check = compileSchema(schema, '/rules.yaml', read, (warning) => warnings.add(warning));
  const errorOf = (payload) => check(new EvaluationContext({}, { payload: Buffer.from(payload) }));
  return Object.assign(errorOf, { warnings: [...warnings] });
}

function assertVerdicts(rows) {
  for (const [schema, valid, invalid, files] of rows) {
    const errorOf = load(schema, files);
    assert.deepEqual(
      [...valid, ...invalid].filter((payload) => errorOf(payload) === undefined),
      valid,
      JSON.stringify(schema),
    );
  }
}

test('multipleOf divides decimals, at any size', () => {
  const property = fc.property(
    fc.constantFrom(1, 3, 25),
    fc.constantFrom(-30, -8, -2, -1, 0, 3),
    (step, exponent) => {
      const errorOf = load({ multipleOf: Number(`${step}e${exponent}`) });
      for (const start of [-500, 1e13])
        for (let count = start; count < start + 1000; count++)
          assert.equal(
            errorOf(`${count}e${exponent}`) === undefined,
            count % step === 0,
            `${count}e${exponent}`,
          );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 15 });
  assertVerdicts([
    [{ multipleOf: 0.1 }, ['21.7', '1e22', '1e308'], ['21.75', '1e-9', '0.30000000000000004']],
    [{ multipleOf: 1024 }, ['1152921504606846976'], ['1025']],
  ]);
});

test('a number too large for a double is beyond any limit', () => {
  assertVerdicts([
    [{ maximum: 5, minimum: 0 }, ['5', '0', '"a"'], ['1e999', '-1e999']],
    [{ exclusiveMaximum: 5, exclusiveMinimum: 0 }, ['1'], ['5', '0', '1e999', '-1e999']],
    [{ multipleOf: 0.1 }, [], ['1e999']],
    [{ type: 'number' }, [], ['1e999']],
  ]);
});

test('plain text is valid only if the schema asks for a string, and then a bare number counts as text', () => {
  const hex = { type: 'string', pattern: '^[0-9A-F]+$' };
  assertVerdicts([
    [{ required: ['t'] }, ['{"t":1}'], ['{"t":NaN}', 'garbage', '']],
    [{ maximum: 5 }, ['5'], ['nan', '7,5']],
    [{}, ['"a"', '1'], ['a']],
    [{ anyOf: [{ required: ['t'] }, { const: 'offline' }] }, ['offline', '{"t":1}'], ['garbage']],
    [
      { $ref: '#/$defs/a', $defs: { a: { oneOf: [{ allOf: [{ $ref: 'b.json' }] }, { type: 'object' }] } } },
      ['1A', '11', '{}'],
      ['x'],
      { 'b.json': hex },
    ],
    [hex, ['12AB', '1234', '12E4', '0012', '"12"'], ['12.5', 'true', '[1]']],
    [{ enum: ['0', '1', 'true'] }, ['0', 'true'], ['1.0', '2']],
    [{ type: ['string', 'number'], maximum: 5 }, ['off', '5'], ['7']],
    [{ anyOf: [{ type: 'integer' }, { type: 'string' }] }, ['a', '1'], ['1.5', '{}']],
  ]);
  assert.equal(load({ type: 'object' })('{"t":NaN}'), 'the payload is not JSON');
});

test('the closest branch gives the reason', () => {
  const kind = (name, field) => ({
    required: [field],
    properties: { kind: { const: name }, [field]: { maximum: 5 } },
  });
  const kinds = { oneOf: [kind('a', 'x'), kind('b', 'y')] };
  const nullable = { anyOf: [{ type: 'null' }, { type: 'number', maximum: 5 }] };
  for (const [schema, payload, reason] of [
    [nullable, '7', 'payload must be <= 5'],
    [nullable, '[]', 'payload must be null or number'],
    [
      { anyOf: [{ const: 'auto' }, { items: nullable, type: 'array' }] },
      '[null,7]',
      'payload.1 must be <= 5',
    ],
    [{ if: true, then: { if: true, then: nullable } }, '7', 'payload must be <= 5'],
    [kinds, '{"kind":"b"}', "payload must have required property 'y'"],
    [kinds, '{"kind":"b","y":7}', 'payload.y must be <= 5'],
    [kinds, '{"kind":"c"}', 'payload.kind must be "a" or "b"'],
    [
      { oneOf: [{ type: 'null' }, { minimum: 1 }, { minimum: 2 }] },
      '7',
      'payload must match exactly one schema in oneOf',
    ],
    [{ contains: nullable }, '[7]', 'payload must contain at least 1 valid item(s)'],
    [{ propertyNames: { maxLength: 1 } }, '{"ab":1}', 'payload.ab is not allowed'],
  ])
    assert.equal(load(schema)(payload), reason);
});

test('each draft keeps its meaning, however its $schema URL is written', () => {
  const below = { maximum: 5, exclusiveMaximum: true, minimum: 1, exclusiveMinimum: false };
  const sibling = { definitions: { a: { type: 'number' } }, items: { $ref: '#/definitions/a', maximum: 5 } };
  assertVerdicts([
    [
      {
        $schema: draft(4),
        id: 'http://a.example/s',
        items: { $ref: '#n' },
        definitions: { n: { id: '#n', ...below } },
      },
      ['[1]'],
      ['[5]'],
    ],
    [below, ['1'], ['5']],
    [
      { $schema: draft(4), id: '', items: [{ id: '' }, { id: 'n', ...below }, { id: 'n' }] },
      ['[5]'],
      ['[5,5]'],
    ],
    [{ items: { format: 'guid' } }, ['["a"]'], []],
    [{ $schema: draft(6), ...sibling }, ['[7]'], ['["a"]']],
    [{ $schema: 'https://json-schema.org/draft-07/schema', ...sibling }, ['[5]'], ['[7]']],
    [
      { $schema: 'http://json-schema.org/draft/2019-09/schema#', dependentRequired: { a: ['b'] } },
      ['{}'],
      ['{"a":1}'],
    ],
    [{ $schema: draft(7), dependentRequired: { a: ['b'] } }, ['{"a":1}'], []],
    [{ prefixItems: [{ const: 1 }], items: false }, ['[1]'], ['[2]', '[1,1]']],
    [
      { $schema: DRAFT_2020, items: { $ref: '#n' }, $defs: { n: { $anchor: 'n', const: 1 } } },
      ['[1]'],
      ['[2]'],
    ],
    [
      {
        required: ['a', 'a'],
        examples: {},
        title: 1,
        nullable: true,
        properties: { id: { format: 'int32' } },
      },
      ['{"a":1,"id":-5}'],
      ['{}', '{"a":1,"id":2147483648}'],
    ],
    [{ items: { pattern: '^\\S\\s[\\s-][^]$' } }, ['["a\\u00a0\\u2003\\n"]'], ['["\\u00a0  a"]']],
  ]);
  assert.throws(() => load({ $schema: draft(3) }), /draft 3 is not supported/);
  assert.throws(() => load({ pattern: '^(?!a)' }), /no look-ahead, so use allOf/);
});

test('references find their files, in any draft', () => {
  const one = { const: 1 };
  const site = 'https://example.com/schemas';
  assertVerdicts(
    [
      {
        'a/s.json': { $ref: 'file:b.json#/definitions/n' },
        'a/b.json': { definitions: { n: { $ref: 'file:c d.json#' } } },
        'a/c d.json': one,
      },
      { 'a/s.json': { $id: `${site}/v1/s`, $ref: '../shared/b' }, 'shared/b.schema.json': one },
      {
        'a/s.json': { $ref: `${site}/b.json` },
        'a/b.json': { $id: `${site}/b.json`, $ref: 'c.json' },
        'a/c.json': one,
      },
      {
        'a/s.json': { $id: 's.json', $ref: 'b.yaml#/components/N' },
        'a/b.yaml': 'components:\n  N: { maximum: 2, exclusiveMaximum: true }',
      },
    ].map((files) => ['a/s.json', ['1'], ['2'], files]),
  );
  const files = {
    'old.json': { $schema: draft(4), items: [{ $ref: 'new.json' }], additionalItems: false },
    'new.json': { $schema: DRAFT_2020, prefixItems: [one] },
  };
  assertVerdicts([['old.json', ['[[1]]'], ['[[2]]', '[[1],1]'], files]]);
  assert.throws(() => load({ $ref: `${site}/new.json` }, files), /never fetched/);
  assert.throws(
    () => load({ $ref: 'b.json' }, { 'b.json': { type: 'nmber' } }),
    /b\.json: schema is invalid: #\/type/,
  );
});

test('an unknown keyword is a warning, and a misspelt one is an error', () => {
  const custom = {
    subtopic: '/a',
    example: { tpye: 1 },
    note: 'a',
    href: 'a',
    $type: 'string',
    'x-type': 'string',
    descripton: 'a',
    id: 'a',
  };
  assert.deepEqual(load('s.json', { 's.json': { ...custom, items: { format: 'iri' } } }).warnings, [
    `/s.json: unknown keywords are ignored: ${Object.keys(custom).join(', ')}`,
    'the format iri is not checked',
  ]);
  for (const [key, value, meant] of [
    ['requierd', ['a'], 'required'],
    ['require', ['a'], 'required'],
    ['tpye', 'string', 'type'],
    ['“type”', 'string', 'type'],
    ['max_length', 1, 'maxLength'],
    ['additionalproperties', false, 'additionalProperties'],
    ['property', {}, 'properties'],
    ['ref', '#', '$ref'],
  ])
    assert.throws(() => load({ properties: { a: { [key]: value } } }), {
      message: `there is no keyword ${key}; the nearest is ${meant}`,
    });
  assert.throws(() => load({ format: 'datetime' }), /the nearest is date-time/);
  assert.deepEqual(
    load({ definitions: { unused: { requierd: ['a'] } }, properties: { tpye: true } }).warnings,
    [],
  );
  assert.match(load('s.json', { 's.json': '{"maximum":1,\n"maximum":2}' }).warnings[0], /s.json:2: .*twice/);
  for (const text of ['{ /* a */ "maximum": 1 }', '// a\n{\n"maximum": 1\n}', '{ "const": 1 // a\n}'])
    assert.throws(() => load('s.json', { 's.json': text }), /JSON has no comments/);
});
