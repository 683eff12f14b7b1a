// Payloads that are built to be expensive to process, and large ordinary ones. Each is built only when it is needed.

import { deflateRawSync, gzipSync } from 'node:zlib';
import { encode as msgpack } from '@msgpack/msgpack';
import { encode as cbor } from 'cborg';
import { hex } from './bytes.js';
import { message, sparkplug } from './protobuf.js';
import { Random } from './random.js';

const MiB = 1024 * 1024;
const times = (length, make = (index) => index) => Array.from({ length }, (_, index) => make(index));
const json = JSON.stringify;
const repeated = (bytes, count) => Buffer.alloc(hex(bytes).length * count, hex(bytes));
const mapOf = (count) => Object.fromEntries(times(count, (index) => [`k${index}`, 0]));
const nested = (depth, wrap, core) => times(depth).reduce((inner) => wrap(inner), core);

/** The `usual` cases of a table. Each takes up to 0.1 s, so only `npm run soak -- costly` runs them all. */
export const isThorough = process.env.EVERY_COSTLY_CASE === '1';

export function casesOf(table, ...usual) {
  return (isThorough ? Object.keys(table) : usual).map((name) => [name, table[name]]);
}

/** A JSON list, or map, of as many items as fit in 1 MiB. */
function filled(item, [open, close] = '[]') {
  const items = [];
  for (let size = 2, next; (size += (next = item(items.length)).length + 1) <= MiB;) items.push(next);
  return open + items.join() + close;
}

function noise(length) {
  const random = new Random(1);
  return times(length, () => random.pick('ab')).join('');
}

const records = () => filled((id) => json({ id, t: 21.5, ok: true }));
const ids = () => json({ ids: times(20_000), text: 'a'.repeat(200_000), map: mapOf(10_000) });
const when = (condition) => ({ when: `!(${condition})`, deny: 'it does not hold' });
const forEachId = (condition) => [[when(`payload.ids.all(a, ${condition})`)], ids];
const tree = (branch) => ({ oneOf: ['a', 'b'].map(branch) });
const node = (kind) => ({ properties: { next: { $ref: '#' }, kind: { const: kind } } });
/** A case in which each level of `next` doubles the number of times that `schema` is applied. */
const doubling = (schema, core) => [
  [{ schema: { ...schema, allOf: times(2, () => ({ properties: { next: { $ref: '#' } } })) } }],
  () => json(nested(14, (next) => ({ next }), core())),
];

/** Each is `[rules, payload]`, and is denied as too costly. */
export const COSTLY_FOR_RULES = {
  'a loop in a loop': forEachId('payload.ids.exists_one(b, a == b)'),
  'a loop whose errors are forgiven': [
    [when('payload.exists(a, a.x == 1) || true')],
    () => filled(() => '0'),
  ],
  'in a list': forEachId('a in payload.ids'),
  '== on lists': forEachId('[payload.ids] == [payload.ids + []]'),
  '== on maps': [
    [when('payload.ids.all(a, payload.x == payload.y)')],
    () => json({ ids: times(20_000), x: mapOf(5000), y: mapOf(5000) }),
  ],
  '+ on lists': forEachId('size(payload.ids + payload.ids) > 0'),
  '+ on text': forEachId("(payload.text + 'b').endsWith('b')"),
  '< on text': forEachId('payload.text <= payload.text.substring(0, 199999) || true'),
  'size of text': forEachId('size(payload.text) > 0'),
  'a loop over a map': forEachId('payload.map.exists(key, value, value == 0 && key == "k9999")'),
  contains: forEachId("!payload.text.contains('ab')"),
  'a long part': [
    [when('payload.text.lastIndexOf(payload.part) < 0')],
    () => json({ text: 'a'.repeat(500_000), part: `${'a'.repeat(50_000)}b` }),
  ],
  split: forEachId("size(payload.text.split('')) > 0"),
  join: [[when('size(payload.ids.map(a, "").join(payload.text)) > 0')], ids],
  lowerAscii: forEachId("payload.text.lowerAscii() != ''"),
  matches: forEachId("payload.text.matches('^a+$')"),
  'a pattern with no small table': [[when("payload.matches('a.{100}[cd]')")], () => noise(MiB / 2)],
  'new maps': forEachId('size(payload.ids.map(b, {b: a})) > 0'),
  'a long key': forEachId('payload.map[?payload.text].orValue(0) == 0'),
  'text in a loop': forEachId("!text.contains('ab')"),
  'text as a result': [[{ payload: 'payload.ids.map(a, text)' }], ids],
  'a replacement that multiplies': [[{ payload: "text.replace('a', text)" }], () => noise(100_000)],
  'a replacement between characters': [[{ payload: "text.replace('', text)" }], () => noise(100_000)],
  'replacing again and again': forEachId("payload.text.replace('a', '') == ''"),
  'places among emoji': [
    [when("payload.ids.all(a, payload.text.charAt(50000) != '')")],
    () => json({ ids: times(20_000), text: '😀'.repeat(100_000) }),
  ],
  'letters among emoji': [[when("[1, 2].all(a, text.upperAscii() != '')")], () => 'aé'.repeat(300_000)],
  trim: [[when("[1, 2].all(a, text.trim() == '')")], () => ' '.repeat(MiB)],
  'reverse of text': forEachId("payload.text.reverse() != ''"),
  quote: [
    [{ payload: nested(30, (inner) => `strings.quote(${inner})`, 'payload.text') }],
    () => '{"text":"a"}',
  ],
  format: forEachId("'%s'.format([payload.map]) != ''"),
  'a format of the payload': [
    [{ payload: 'payload.text.format(payload.ids)' }],
    () => json({ ids: times(40_000, () => 1e-300), text: '%.99f'.repeat(40_000) }),
  ],
  base64: forEachId('size(base64.decode(payload.text)) > 0'),
  ...Object.fromEntries(
    ['sort()', 'sortBy(b, -b)', 'distinct()', 'reverse()', 'flatten()', 'slice(0, 20000)'].map((call) => [
      call,
      forEachId(`size(payload.ids.${call}) > 0`),
    ]),
  ),
  'remainders of huge numbers': [
    [when('payload.all(a, a % 3 >= 0)')],
    () => json(times(20_000, () => 1e308)),
  ],
  'multipleOf, of huge numbers': [
    [{ schema: { items: { multipleOf: 2 } } }],
    () => json(times(20_000, () => 1e308)),
  ],
  sum: forEachId('payload.ids.sum() > 0'),
  max: forEachId('payload.ids.max() > 0'),
  sets: forEachId('sets.contains(payload.ids, [a])'),
  'a range': [[when('size(lists.range(payload)) > 0')], () => '4000000000'],
  'flattening what is doubled': [
    [when(`size(${nested(40, (inner) => `cel.bind(a, ${inner}, [a, a])`, 'payload[0]')}.flatten(99)) > 0`)],
    () => '[1]',
  ],
  with: forEachId("size(payload.map.with('a', a)) > 0"),
  without: forEachId("size(payload.map.without('a')) > 0"),
  transformMap: forEachId('size(payload.map.transformMap(key, value, a)) > 0'),
  timestamps: forEachId("payload.ids.all(b, string(timestamp(b)) != '')"),
  json: [
    [when('payload.ids.all(a, size(bytes(payload.inner).json()) > 0)')],
    () => json({ ids: times(20_000), inner: json({ list: times(5000, () => ({})) }) }),
  ],
  duration: [[when("duration(payload.d) > duration('1s')")], () => json({ d: '1s'.repeat(100_000) })],
  'time zones': forEachId("timestamp(int(a)).getHours('Europe/Paris') >= 0"),
  'a result that repeats a list': [[{ payload: 'payload.ids.map(a, payload.ids)' }], ids],
  'a property that repeats text': [[{ userProperties: { all: 'payload.ids.map(a, payload.text)' } }], ids],
  'many rules': [times(200, () => when('payload.ids.all(a, a >= 0)')), ids],
  'many rewrites': [times(200, () => ({ payload: 'payload' })), ids],
  'JSON of empty maps': [[when('size(payload) > 0')], () => filled(() => '{}')],
  'JSON of deep lists': [
    [when('size(payload) > 0')],
    () => filled(() => json(nested(60, (inner) => [inner], 0))),
  ],
  'JSON of new shapes': [
    [{ schema: { type: 'array' } }],
    () => filled((index) => `{"k${index.toString(36)}":0}`),
  ],
  'a recursive oneOf': [
    [{ schema: tree(node) }],
    () => json(nested(32, (next) => ({ next, kind: 'a' }), { kind: 'a' })),
  ],
  'uniqueItems, again and again': doubling({ uniqueItems: true }, () => times(5000)),
  'maxLength, again and again': doubling({ maxLength: MiB }, () => 'a'.repeat(100_000)),
  'pattern, again and again': doubling({ pattern: '^a+$' }, () => 'a'.repeat(100_000)),
  'format, again and again': doubling({ format: 'uri' }, () => `a:${'a'.repeat(2000)}`),
  'maxProperties, again and again': doubling({ maxProperties: MiB }, () => mapOf(10_000)),
  'const, again and again': doubling({ not: { const: { a: 1 } } }, () => mapOf(10_000)),
  'multipleOf, in long division': [
    [{ schema: { items: { multipleOf: 1e-300 } } }],
    () => filled(() => '1e300'),
  ],
  'a long enum': [
    [{ schema: { items: { enum: times(1000, (index) => `v${index}`) } } }],
    () => filled(() => '"v999"'),
  ],
  'errors that pile up': [
    [{ schema: { type: 'array', contains: { $ref: '#' } } }],
    () => json(times(100_000, () => 0)),
  ],
  'errors under a long key': [
    [{ schema: { additionalProperties: { items: { anyOf: [{ type: 'null' }, { type: 'number' }] } } } }],
    () => json({ ['~'.repeat(100_000)]: times(50_000, () => 0) }),
  ],
};

const record = {
  required: ['id'],
  additionalProperties: false,
  properties: { id: { type: 'integer' }, t: { maximum: 100 }, ok: { type: 'boolean' } },
};

/** Each is `[rules, payload]` of about 1 MiB, and passes. */
export const LINEAR_FOR_RULES = {
  'all of many records': [[when('payload.all(one, one.t < 100 && one.id >= 0)')], records],
  'all of many numbers': [[when('payload.all(one, one >= 0)')], () => filled(String)],
  'all of the most numbers': [[when('payload.all(one, one >= 0)')], () => filled(() => '0')],
  'all of a large map': [
    [when('payload.all(key, payload[key] < 100)')],
    () => filled((index) => `"sensor-${100_000 + index}":21.5`, '{}'),
  ],
  'look-ups in a map': [[when('payload.ids.all(a, string(a) in payload.map || a >= 0)')], ids],
  'exact timestamps': [
    [when('payload.all(one, one.ns > 0)')],
    () => filled((id) => `{"id":${id},"ns":1700000000000000001,"t":21.5}`),
  ],
  'a rewrite': [[{ payload: "payload.map(one, {'id': one.id})" }], records],
  'a field added and one removed': [
    [{ payload: "payload.with('at', now).without('old')" }],
    () =>
      `{"old":1,"list":${json(times(25_000, (id) => ({ id, t: 21.5, ok: true })))}}`.replaceAll('.5', '.0'),
  ],
  'keys whose hashes would collide': [
    [when('payload.all(key, payload[key] == 0)')],
    () => `{${times(65_000, (index) => `"${index * 65_536}":0`).join()}}`,
  ],
  'escapes that are kept': [
    [{ payload: "payload.with('n', 1)" }],
    () => `{"list":[${times(40_000, (index) => `"\\u0031${index * 65_536}"`).join()}]}`,
  ],
  'a sum and a maximum': [[when('payload.sum() >= payload.max()')], () => filled(String)],
  'a sort': [[when('payload.sort()[0] == 0')], () => json(times(50_000, (index) => (index * 7919) % 50_000))],
  'distinct numbers': [[when('size(payload.distinct()) > 0')], () => json(times(100_000))],
  'a replacement': [[{ payload: "text.replace('21.5', '0')" }], records],
  multipleOf: [[{ schema: { items: { multipleOf: 0.1 } } }], () => filled(() => '21.7')],
  'a wrapper': [[{ payload: "{'data': payload}" }], records],
  'text functions': [
    [when("payload.contains('b') && size(payload.split('b')) > 1 && size(payload) > 1")],
    () => noise(MiB),
  ],
  patterns: [[when("payload.matches('^[a-z]+$') && !payload.matches('(?i)error|warn')")], () => noise(MiB)],
  'a schema and a condition': [[{ schema: { items: record } }, when('payload.all(one, one.ok)')], records],
  'a schema of numbers': [[{ schema: { items: { type: 'number', minimum: 0 } } }], () => filled(() => '0')],
  'a recursive schema': [
    [{ schema: { anyOf: [{ type: 'number' }, { items: { $ref: '#' } }] } }],
    () => filled((index) => json([index, 21.5, 1e9])),
  ],
  'unique numbers': [[{ schema: { uniqueItems: true } }], () => filled(String)],
  'unique lists': [[{ schema: { uniqueItems: true } }], () => json(times(80_000, (index) => [index]))],
  'formats and patterns': [
    [{ schema: { items: { format: 'date-time', pattern: '^\\d{4}-' } } }],
    () => filled(() => '"2026-01-01T00:00:00Z"'),
  ],
};

export const PROTO = `syntax = "proto3";
message Many { repeated sint64 longs = 1; repeated float floats = 2; repeated Many inner = 3; map<int64, Many> byId = 4; map<int32, bool> flags = 5; }`;
export const FORMATS = { cbor: 'cbor', msgpack: 'msgpack', json: 'json', proto: 'Many' };
export const [BIRTH, DATA] = ['NBIRTH', 'NDATA'].map((type) => `spBv1.0/g/${type}/n`);
const compressed = (inner) => message([4, 'SPBV1.0_COMPRESSED'], [5, gzipSync(inner)]);
const arrayMetric = (type, bytes) =>
  sparkplug(0, [
    [4, type],
    [16, bytes],
  ]);
const counted = (head, item, count) =>
  gzipSync(
    Buffer.concat([hex(head), Buffer.from(Uint32Array.of(count).buffer).reverse(), repeated(item, count)]),
  );

/** Each is `[topic, payload]`, and decodes to an error. */
export const COSTLY_FOR_DECODERS = {
  'CBOR maps as keys': ['any', () => Buffer.concat([repeated('a1', 28), repeated('00', 29)])],
  'MessagePack maps as keys': ['msgpack', () => Buffer.concat([repeated('81', 28), repeated('00', 29)])],
  'CBOR of empty maps': ['cbor', () => counted('9a', 'a0', 1_000_000)],
  'CBOR of empty bytes': ['cbor', () => counted('9a', '40', 1_000_000)],
  'CBOR of numbered keys': ['cbor', () => counted('9a', 'a1 18 22 00', 250_000)],
  'CBOR of high keys': ['cbor', () => counted('9a', 'a1 19 03 e8 00', 20_000)],
  'MessagePack of high keys': ['msgpack', () => counted('dd', '81 cd 03 e8 00', 20_000)],
  'protobuf of high keys': ['proto', () => gzipSync(repeated('1a 05 2a 03 08 e8 07', 15_000))],
  'MessagePack of deep lists': [
    'msgpack',
    () => gzipSync(Buffer.concat([repeated('91', 1_000_000), hex('00')])),
  ],
  'MessagePack of dates': ['msgpack', () => counted('dd', 'd6 ff 00 00 00 01', 170_000)],
  'JSON of empty maps': ['json', () => gzipSync(filled(() => '{}'))],
  'protobuf of packed longs': ['proto', () => gzipSync(message([1, repeated('01', 1_000_000)]))],
  'protobuf of floats': ['proto', () => gzipSync(message([2, repeated('db 0f 49 40', 250_000)]))],
  'protobuf of empty messages': ['proto', () => gzipSync(repeated('1a 00', 500_000))],
  'a birth of empty metrics': [BIRTH, () => compressed(repeated('12 00', 500_000))],
  'a smaller birth of empty metrics': [BIRTH, () => compressed(repeated('12 00', 60_000))],
  'Sparkplug in gzip in gzip': [DATA, () => gzipSync(compressed(arrayMetric(22, repeated('01', 1_000_000))))],
  'Sparkplug of bits': [DATA, () => compressed(arrayMetric(32, repeated('70 70 70 00', 250_000)))],
  'CBOR of empty chunks': ['cbor', () => Buffer.concat([hex('5f'), repeated('40', 1_000_000)])],
  'CBOR of simple values': ['cbor', () => counted('9a', 'e0', 1_000_000)],
  'protobuf of unknown fields': ['proto', () => gzipSync(repeated('78 00', 500_000))],
  'protobuf of unknown fields that are almost messages': [
    'proto',
    () => gzipSync(repeated('7a 01 08', 20_000)),
  ],
  'gzip of empty blocks': [
    'json',
    () =>
      Buffer.concat([
        gzipSync('').subarray(0, 10),
        Buffer.alloc(1_000_000, deflateRawSync('', { finishFlush: 2 })),
      ]),
  ],
};

export function realBirth(count = 5000) {
  const metric = (alias) => [
    [1, `Area 1/Line ${alias % 9}/Motor ${alias}/Speed`],
    [2, alias],
    [3, 1_700_000_000_000],
    [4, 9],
    [9, message([1, 'Quality'], [2, message([1, 3], [3, 192])])],
    [12, { float: alias / 7 }],
  ];
  return sparkplug(0, ...times(count, metric));
}

const readings = () => times(10_000, (id) => ({ id, t: 21.5, ok: true }));

/** Each is `[topic, payload]`, and decodes. */
export const LARGE_FOR_DECODERS = {
  'a birth of 5,000 metrics': [BIRTH, realBirth],
  'the same, compressed': [BIRTH, () => compressed(realBirth())],
  'a protobuf map of 5,000 numbers': [
    'proto',
    () => message(...times(5000, (key) => [5, message([1, key], [2, 1])])),
  ],
  '1 MiB of JSON': ['json', records],
  'CBOR of 10,000 readings': ['cbor', () => cbor(readings())],
  'MessagePack of 10,000 readings': ['msgpack', () => msgpack(readings())],
};
