import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Environment } from '@marcbachmann/cel-js';
import fc from 'fast-check';
import { ExpressionCompiler } from '../../dist/lib/rules/cel/expression.js';
import { readJson } from '../../dist/lib/rules/cel/json-reader.js';
import { textOf } from '../../dist/lib/rules/cel/json-writer.js';
import { EvaluationContext } from '../../dist/lib/rules/engine/evaluation-context.js';
import { parseJson } from '../../dist/lib/support/json.js';
import { CostMeter } from '../../dist/lib/payload/cost-meter.js';

const compile = (source, isCondition) => new ExpressionCompiler().compile(source, 'message', isCondition);

function resultOf(source, payload = '', isCondition = false) {
  const message = { topic: 'a/b', payload: Buffer.from(payload), qos: 1, properties: {} };
  const context = new EvaluationContext({ id: 'dev', protocolVersion: 5 }, message);
  return textOf(compile(source, isCondition)(context), context.work);
}

/** Each row has an expression, its expected result or error, and optionally a payload. */
function table(title, rows) {
  test(title, () => {
    for (const [source, expected, payload] of rows)
      if (expected instanceof RegExp) assert.throws(() => resultOf(source, payload), expected, source);
      else assert.equal(resultOf(source, payload), expected, source);
  });
}

table('values that an expression only passes on are written back unchanged', [
  ["{'t': payload.t, 'u': payload.t * 1, 'l': [payload.t]}", '{"t":21.0,"u":21,"l":[21.0]}', '{"t":21.0}'],
  ['payload.?t.orValue(0)', '1.50', '{"t":1.50}'],
  ["{'b': 1, '2': 2, 1: 3}", '{"b":1,"2":2,"1":3}'],
  ["payload.with('a', 2).with({'c': null})", '{"9":-0,"a":2,"1":1E999,"c":null}', '{"9":-0,"a":1,"1":1E999}'],
  [
    "payload.without(['a', 'x']).without(1)",
    '{"b":0.10000000000000000001}',
    '{"a":1,"1":1,"b":0.10000000000000000001}',
  ],
  ["[payload.with('a', 2).without('b'), payload]", '[{"a":2},{"a":1,"b":1}]', '{"a":1,"b":1}'],
  ["payload.with('a', 1)", /there is no string.with/, 'ON'],
  ["payload.t == 21 && payload.t in [21] && string(payload.t) == '21'", 'true', '{"t":21.0}'],
]);

table('names such as constructor and __proto__ are ordinary keys', [
  [
    "[payload.t, payload.constructor, has(payload.toString), 'valueOf' in payload]",
    '[1,"x",false,false]',
    '{"constructor":"x","t":1}',
  ],
  [
    "{'constructor': 1, '__proto__': payload, 'prototype': 3}",
    '{"constructor":1,"__proto__":2,"prototype":3}',
    '2',
  ],
  ['payload.all(one, one.kind == one.length)', 'true', '[{"kind":1,"length":1,"constructor":null}]'],
]);

table('timestamps and durations follow CEL, to the nanosecond', [
  ["timestamp('2024-01-01T10:00:00.123456+02:00')", '2024-01-01T08:00:00.123456Z'],
  ["[timestamp('2024-01-01 10:00:00-0130'), duration('-1m1.5s')]", '["2024-01-01T11:30:00.000Z","-61.5s"]'],
  ['string(timestamp(payload))', '2023-11-14T22:13:20.25Z', '1700000000.25'],
  ["int(timestamp('1969-12-31T23:59:59.5Z'))", '-1'],
  ['timestamp(string(now)) == now && now - timestamp(int(now)) < duration("1s")', 'true'],
  [
    "['Europe/Paris', '-02:30', 'UTC'].map(zone, timestamp('2024-07-01T00:00:00Z').getHours(zone))",
    '[2,21,0]',
  ],
  ["timestamp('2024-12-31T23:00:00Z').getDayOfYear()", '365'],
  ['timestamp(payload)', /seconds, not milliseconds/, '1700000000000'],
  ["timestamp('Mon, 01 Jan 2024 10:00:00 GMT') < timestamp('2024-01-01T24:00:00Z')", 'true'],
  ...[
    '2024-02-30T00:00:00Z',
    '2024-02-30 00:00:00.000',
    '2024-01-01T10:00:00+99:99',
    '01.02.2024 10:00:00 UTC',
    'firmware version build 12',
  ].map((text) => ['timestamp(text)', /needs a date/, text]),
  ["timestamp('2024-01-01T10:00:00')", /and a zone/],
  ["duration('1d')", /units from ns to h/],
]);

table('string functions count code points, and convert text to other types', [
  ['[text, payload]', '["1.0",1.0]', '1.0'],
  ['text', /not UTF-8/, Buffer.of(0x41, 0xb0)],
  [
    "[text.indexOf('b'), text.charAt(1), text.substring(2), text.reverse(), size(text)]",
    '[2,"😀","b","b😀a",3]',
    'a😀b',
  ],
  [
    "[text.split(''), text.split('', 2), text.replace('', '-'), text.replace('', '-', 2)]",
    '[["a","😀","b"],["a","😀b"],"-a-😀-b-","-a-😀b"]',
    'a😀b',
  ],
  [
    "[text.replace('a', '$&'), text.replace('a', '', 1), text.replace('a', '', 0)]",
    '["$&b$&","ba","aba"]',
    'aba',
  ],
  ["' Küche\\n'.trim().upperAscii()", 'KüCHE'],
  [
    "'%.1f %.0f %d %X %b %e %s'.format([21, 2.5, payload, payload, 5, 1500, {'b': [1], 'a': null}])",
    '21.0 2 255 FF 101 1.500000e+03 {a: null, b: [1]}',
    '255',
  ],
  ["'%5d'.format([1])", /format has no %5/],
  ["strings.quote('a\"\\n')", '"a\\"\\n"'],
  ["b'é'.hex() + string(base64.decode('aGk')) + base64.encode(b'hi')", 'c3a9hiaGk='],
  ["int('')", /not a whole number/],
  ["[int('0xFF'), int('0XFF'), uint('0xff'), int('0b11'), int('0o17')]", '[255,255,255,3,15]'],
  ["int('0x')", /not a whole number/],
]);

test('a condition may read a payload that is not UTF-8 as text', () => {
  assert.equal(resultOf("text.endsWith('C')", Buffer.from('21°C', 'latin1'), true), 'true');
});

table('list and math functions accept both ints and doubles', [
  [
    '[payload.sum(), max(payload), payload.min(), max(1, 2.5), [1, 2].sum(), [].sum()]',
    '[6.5,3.0,1,2.5,3,0]',
    '[1,3.0,2.5]',
  ],
  ['[].max()', /empty list/],
  ["[1, 'a'].sort()", /cannot be compared/],
  ['payload.distinct()', '[1,"1",{"a":1,"b":2},[1]]', '[1,1.0,"1",{"a":1,"b":2},{"b":2,"a":1},[1]]'],
  [
    'payload.sortBy(one, -one.n).map(one, one.id)',
    '["b","a","c"]',
    '[{"id":"a","n":1},{"id":"b","n":2},{"id":"c","n":1}]',
  ],
  ['[[1, [2]], 3].flatten() + lists.range(3).reverse().slice(0, 2)', '[1,[2],3,2,1]'],
  ['[levels.first().value(), [].last().orValue(0), levels.indexOf("b")]', '["a",0,1]'],
  [
    '[sets.contains([1, 2], [2.0]), sets.intersects([1], [2]), sets.equivalent([1, 1], [1])]',
    '[true,false,true]',
  ],
  ["payload.transformMap(key, value, key != 'b', value * 2)", '{"a":2}', '{"a":1,"b":2}'],
  [
    '[2 * payload, payload % 2.0, 7 / 2, round(-2.5), math.round(-2.5), math.abs(-3)]',
    '[43,1.5,3,-2,-3,3]',
    '21.5',
  ],
  ['[math.bitShiftRight(payload, 4), math.bitXor(payload, 1), 5u]', '[15,254,5]', '255'],
  ['math.bitAnd(payload, 1)', /not a whole number/, '1.5'],
  ['9223372036854775807 + 1', /overflow/],
  [
    "[qos > 0 ? 'x' : null, qos > 1 ? 1 : 'no', qos == 1.0, has(payload[0].a)]",
    '["x","no",true,true]',
    '[{"a":null}]',
  ],
]);

test('results match those of the cel-js evaluator, wherever that succeeds', () => {
  const payload = { n: 3, s: 'Ab c', l: [1, 2.5], m: { a: { b: true } }, z: null };
  const atoms = [
    'payload.n',
    'payload.s',
    'payload.l',
    'payload.m',
    'payload.z',
    'payload.no',
    'levels',
    '0',
    '2',
    '1.5',
    "'a'",
    'true',
    '[]',
  ];
  const shapes = [
    ...['+', '-', '*', '/', '%', '==', '!=', '<', '>=', '&&', '||'].map((operator) => `(A ${operator} B)`),
    ...['size', 'int', 'double', 'string', '!', '-'].map((name) => `${name}(A)`),
    ...['all', 'exists', 'exists_one', 'map', 'filter'].map((name) => `(A).${name}(x, x == B)`),
    ...['contains', 'indexOf', 'split', 'join', 'substring'].map((name) => `(A).${name}(B)`),
    ...['(A in [B])', "{'a': A}", '[A, B]', '(A).?a.orValue(B)', 'cel.bind(x, A, [x, B])', '(A ? B : B)'],
  ];
  const expressionFrom = (part) =>
    fc
      .tuple(fc.constantFrom(...shapes), part, part)
      .map(([shape, A, B]) => shape.replace(/\b[AB]\b/g, (name) => ({ A, B })[name]));
  const atom = fc.constantFrom(...atoms);
  const library = new Environment({
    unlistedVariablesAreDyn: true,
    homogeneousAggregateLiterals: false,
    enableOptionalTypes: true,
  }).registerVariable('levels', 'list<string>');
  let compared = 0;
  for (const source of fc.sample(expressionFrom(fc.oneof(atom, expressionFrom(atom))), {
    seed: 1,
    numRuns: 5000,
  })) {
    let expected;
    try {
      expected = library.evaluate(`[${source}]`, { payload, levels: ['a', 'b'] });
    } catch {
      continue;
    }
    const json = JSON.stringify(expected, (_, value) => (typeof value === 'bigint' ? Number(value) : value));
    if (!/[/%]/.test(source) || !json.includes('null'))
      assert.equal(resultOf(`[${source}]`, JSON.stringify(payload)), json, source);
    compared++;
  }
  assert.ok(compared > 500, `${compared} were compared`);
});

test('the JSON parser agrees with JSON.parse, and each number is written back as it was', () => {
  const roundTrip = (text) => {
    const value = readJson(text, new CostMeter());
    return value === undefined ? undefined : textOf([value], new CostMeter()).slice(1, -1);
  };
  const number = fc.stringMatching(/^-?(0|[1-9]\d{0,20})(\.0{0,8}\d{1,12})?([eE][-+]?\d{1,3})?$/);
  fc.assert(
    fc.property(number, (text) => {
      assert.equal(roundTrip(text), text);
      assert.equal(
        resultOf('string(double(payload))', text).replace('+Inf', 'Inf').replace('Inf', 'Infinity'),
        String(Number(text)),
      );
    }),
    { seed: 1, numRuns: 2000 },
  );
  const json = fc.oneof(
    fc.json({ maxDepth: 3 }),
    fc.constant(`{${[...'abcdefghijaja'].map((key, at) => `"${key}":${at}`)}}`),
    fc.constant('[{"a":1,"b":2,"a":3},{"a":4,"b":5}]'),
  );
  const typo = fc.constantFrom('', ...'{}[],:"\\ \n0-.eu');
  fc.assert(
    fc.property(json, fc.nat(), typo, fc.nat(1), (whole, place, inserted, removedCount) => {
      const at = place % (whole.length + 1);
      const text = whole.slice(0, at) + inserted + whole.slice(at + removedCount);
      assert.deepEqual(parseJson(roundTrip(text)), parseJson(text));
    }),
    { seed: 1, numRuns: 5000 },
  );
});

test('syntax from other languages is refused, with a hint', () => {
  for (const [source, hint] of [
    ['retain and will', '&& for and'],
    ["topic == 'and' OR will", '|| for or'],
    ['not retain', '!(…)'],
    ["topic not in ['a']", '!(a in b)'],
    ["topic = 'a'", '== to compare'],
    ["topic === 'a'", '== and !='],
    ['payload.flags & 4', 'math.bitAnd'],
    ['1 if retain else 2', '? one : other'],
    ['payload?.a', 'orValue'],
    ['retain == True', 'write true'],
    ['payload.fan-speed', "['fan-speed']"],
    ['ON', `"'ON'"`],
    ['gone here', 'cannot be read from here'],
    ['size >', 'ends too soon'],
    ["topic.matches('\\d')", 'double the backslash'],
    ['1 < payload < 5', 'a < x && x < b'],
    ["'a' in topic", 'contains(part)'],
    ['{t: 1}', "write 't'"],
    ['paylod.t', 'write payload'],
    ['len(topic)', 'size(x)'],
    ['topic.length', 'size(x)'],
    ['payload.every(x, x > 0)', 'list.all'],
    ["payload + {'a': 1}", 'map.with'],
    ['abs(size)', 'math.abs'],
    ["topic.startswith('a')", 'x.startsWith'],
    ["'a' + size", 'string()'],
    ['levels[0] == 1', 'compares string with int'],
  ])
    assert.throws(
      () => compile(source),
      ({ message }) => message.includes(hint) || assert.fail(`${source}: ${message}`),
    );
});

test('a legal expression that is surely a mistake gets one warning, with a hint', () => {
  for (const [source, hint] of [
    ['payload * (9/5) + 32', '9.0/5'],
    ['-5/9 * payload', '-5.0/9'],
    ["payload == '1'", 'write text'],
    ["'true' != payload", 'write text'],
    ["payload in ['ON', '0', '1']", 'write text'],
    ["payload.matches('^[0-9]+$')", 'text.matches'],
    ["topic == 'a/#'", "rule's topic"],
    ["client.id == 'pump-*'", "startsWith('pump-')"],
    ['1.10', "'1.10'"],
    ['2024-01-01', "'2024-01-01'"],
    ['client.id == 7', "'7'"],
    ["client.protocolVersion == '5'", 'no quotes'],
    ["'${clientid}'", 'with +'],
    ['now.hour', 'getHours'],
    ['has(topic.a)', 'no fields'],
    ['payload.contains(1)', 'string.contains(string)'],
  ])
    assert.deepEqual(
      compile(source).warnings.map((warning) => warning.includes(hint)),
      [true],
      source,
    );
  for (const source of [
    'payload * 9 / 5',
    '10 / 5',
    "payload == 'ON'",
    "text == '1'",
    "payload.a == '1'",
    'client.username == null',
  ])
    assert.deepEqual(compile(source).warnings, [], source);
});
