import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { payloadDecoder } from '../../dist/lib/index.js';
import { protobuf } from '../../dist/lib/payload/libraries.js';
import { hex } from '../support/bytes.js';
import { runCommand } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { message, sparkplug } from '../support/protobuf.js';

const formats = { c: 'cbor', m: 'msgpack', j: 'json', s: 'sparkplug' };
const decoder = payloadDecoder({ formats });
const decode = (payload, topic = 't', contentType = undefined) =>
  decoder({ topic, payload: Buffer.from(payload), properties: { contentType } });

test('text stays text, and other bytes are guessed only if all of them are a map or a list', () => {
  for (const payload of [
    '55.49',
    'true',
    'x^2',
    '{"cut',
    '',
    hex('ff 00'),
    hex('80'),
    hex("a1 61 'a' 01 00"),
    hex('c3'),
  ])
    assert.equal(decode(payload), undefined, String(payload));
  assert.deepEqual(decode(hex("a1 61 'a' 01")), { format: 'cbor', value: { a: 1 }, guess: true });
  assert.deepEqual(decode(hex("81 a1 'a' 01")), { format: 'msgpack', value: { a: 1 }, guess: true });
  assert.deepEqual(decode(' {"a": [1]}'), { format: 'json', value: { a: [1] } });
});

test('the configured format takes priority over the content type', () => {
  assert.deepEqual(decode(hex('05'), 'c', 'application/json'), { format: 'cbor', value: 5 });
  assert.deepEqual(decode(hex('05'), 't', 'application/senml+cbor'), { format: 'cbor', value: 5 });
  assert.deepEqual(decode('5', 't', 'application/x-msgpack'), { format: 'msgpack', value: 53 });
  assert.match(decode('{"cut', 't', 'application/json; charset=utf-8').error, /JSON/);
});

test('64-bit integers stay exact, and values that JSON cannot represent become text', () => {
  const value = ['9007199254740993', '-9007199254740995', 7];
  assert.deepEqual(decode('[9007199254740993, -9007199254740995, 7]').value, value);
  assert.deepEqual(decode('["9007199254740993", 0.12345678901234567]').value, [
    value[0],
    0.12345678901234566,
  ]);
  assert.deepEqual(
    decode(hex('83 1b 00 20 00 00 00 00 00 01  3b 00 20 00 00 00 00 00 02  07'), 'c').value,
    value,
  );
  assert.deepEqual(
    decode(hex('93 cf 00 20 00 00 00 00 00 01  d3 ff df ff ff ff ff ff fd  07'), 'm').value,
    value,
  );
  const odd = hex(
    "bf 01 42 ff 00  69 '__proto__' f9 7e 00  02 c2 49 01 00 00 00 00 00 00 00 00  03 c1 09 ff",
  );
  assert.equal(
    JSON.stringify(decode(odd, 'c').value),
    '{"1":"0xff00","2":"18446744073709551616","3":9,"__proto__":"NaN"}',
  );
});

test('CBOR is read in each form that is well-formed, and in no other', () => {
  const values = {
    '5f 41 01 40 42 02 03 ff': '0x010203',
    "7f 62 'ab' 60 62 c3 a4 ff": 'abä',
    "bf 7f 61 'k' ff 9f 5f ff 7f ff ff ff": { k: ['0x', ''] },
    'c3 5f 41 01 41 00 ff': -257,
    'c2 40': 0,
    '83 e0 f3 f8 ff': ['simple(0)', 'simple(19)', 'simple(255)'],
    'c4 82 21 19 6a b3': 273.15,
    'c4 82 20 1b ff ff ff ff ff ff ff ff': '18446744073709551615e-1',
    'c5 82 20 03': 1.5,
    '3b ff ff ff ff ff ff ff ff': '-18446744073709551616',
    'd9 d9 f7 83 f7 f9 00 01 f9 fc 00': [null, 2 ** -24, '-Infinity'],
  };
  for (const [bytes, value] of Object.entries(values))
    assert.deepEqual(decode(hex(bytes), 'c').value, value, bytes);
  const broken = [
    '5f 41 01',
    "5f 61 'a' ff",
    '7f 7f ff ff',
    '5f 00 ff',
    'bf 01 ff',
    '82 01 ff',
    'c1 ff',
    'f8 18',
    'f8',
    '1c',
    '1f',
    'df 00',
    'fc',
    'ff',
  ];
  for (const bytes of broken) assert.equal(typeof decode(hex(bytes), 'c').error, 'string', bytes);
});

test('gzip and zlib may wrap any format', () => {
  assert.deepEqual(decode(gzipSync('{"a":1}')), { format: 'gzip+json', value: { a: 1 } });
  assert.deepEqual(decode(deflateSync(hex('05')), 'm'), { format: 'zlib+msgpack', value: 5 });
  assert.deepEqual(decode(gzipSync('55.49')), { format: 'gzip+text', value: '55.49' });
  assert.deepEqual(decode(gzipSync('{}').subarray(0, 12)), {
    format: 'gzip',
    error: 'unexpected end of file',
  });
});

test('a small payload cannot inflate, nest or declare lengths without limit', () => {
  const cases = [
    [gzipSync(Buffer.alloc(50_000_000)), 't', /inflates to more than 1048576 bytes/],
    [Buffer.alloc(30_000, 0x81), 'c', /nests deeper/],
    [Buffer.concat([Buffer.alloc(30_000, 0x91), hex('00')]), 'm', /nests deeper/],
    ['['.repeat(5000) + ']'.repeat(5000), 'j', /nests deeper/],
    [Buffer.alloc(900_000, hex('dc ff ff')), 'm', /declares more items/],
    [hex('9a 01 ff ff ff 00'), 'c', /ends too early/],
  ];
  for (const [payload, topic, cause] of cases) assert.match(decode(payload, topic).error, cause);
});

test('any bytes give a value that JSON can represent, an error or nothing', () => {
  const property = fc.property(
    fc.uint8Array({ maxLength: 40 }),
    fc.constantFrom('t', ...Object.keys(formats)),
    (bytes, topic) => {
      const decoded = decode(bytes, topic);
      assert.ok(
        decoded === undefined ||
          typeof decoded.error === 'string' ||
          JSON.stringify(decoded.value) !== undefined,
      );
    },
  );
  fc.assert(property, { seed: 1883, numRuns: 3000 });
});

test("protobuf is read by the user's files and their imports", (t) => {
  const folder = tempFolder(t);
  mkdirSync(join(folder, 'acme'));
  writeFileSync(
    join(folder, 'acme/unit.proto'),
    Buffer.from('syntax = "proto3"; package acme; enum Unit { K = 0; C = 1; } // °C', 'latin1'),
  );
  const source = `syntax = "proto3"; package acme; import "acme/unit.proto"; import "google/protobuf/timestamp.proto";
    message Reading { int64 serial_no = 1; float value = 2; Unit unit = 3; repeated string tags = 4;
      google.protobuf.Timestamp at = 5; map<int64, bytes> raw = 6; }`;
  writeFileSync(join(folder, 'acme/reading.proto'), Buffer.from(`\ufeff${source}`, 'utf16le'));
  const read = payloadDecoder({
    protoFiles: [join(folder, 'acme/reading.proto')],
    formats: { 'tele/#': 'acme.Reading' },
  });
  const payload = message(
    [1, -(2n ** 60n) - 1n],
    [2, { float: 21.7 }],
    [3, 1],
    [4, 'a'],
    [5, message([1, 9])],
    [6, message([1, 3], [2, hex('ff')])],
  );
  const value = {
    serial_no: '-1152921504606846977',
    value: 21.7,
    unit: 'C',
    tags: ['a'],
    at: { seconds: 9 },
    raw: { 3: '0xff' },
  };
  assert.deepEqual(read({ topic: 'tele/1', payload }), { format: 'acme.Reading', value });
  assert.deepEqual(
    read({ topic: 't', payload, properties: { contentType: 'application/protobuf; proto=acme.Reading' } })
      .value,
    value,
  );
  assert.equal(read({ topic: 't', payload }), undefined);
  assert.match(read({ topic: 'tele/1', payload: payload.subarray(0, 5) }).error, /./);
});

test('files with custom options load, with or without the files that define those', (t) => {
  const reading = `syntax = "proto3"; import "nanopb.proto"; import "own/options.proto"; import weak "unit.proto";
    import "google/api/annotations.proto"; import "google/protobuf/type.proto"; import "google/protobuf/struct.proto";
    option (nanopb_fileopt).include = "<vector>";
    message Reading { string id = 1 [(nanopb).max_size = 8, (label) = { text: "id" }]; Unit unit = 2; }
    service Readings { rpc Get(Reading) returns (Reading) { option (google.api.http) = { get: "/r" }; } }`;
  const options = `import "google/protobuf/descriptor.proto"; message Label { optional string text = 1; }
    extend google.protobuf.FieldOptions { optional Label label = 50000; }`;
  for (const others of [[], [tempFile(t, 'options.proto', options)]]) {
    const protoFiles = [
      tempFile(t, 'a.proto', reading),
      tempFile(t, 'unit.proto', 'enum Unit { K = 0; C = 1; }'),
      ...others,
    ];
    const read = payloadDecoder({ protoFiles, formats: { t: 'Reading' } });
    assert.deepEqual(read({ topic: 't', payload: message([1, 'a'], [2, 1]) }).value, { id: 'a', unit: 'C' });
    assert.throws(
      () => payloadDecoder({ protoFiles: protoFiles.slice(0, 1) }),
      /'Unit'.*there is no file unit.proto/s,
    );
  }
});

test('a name means the type that protoc takes it for, and not a nested one of another message', (t) => {
  const protoFiles = [
    `syntax = "proto3"; package acme.v1; import "shared.proto"; enum Role { NONE = 0; ROUTER = 1; }
      message Channel { enum Role { OFF = 0; PRIMARY = 1; } message Place { string name = 1; } message Node {} }
      message Node { Role role = 1; Place place = 2; Channel.Role own = 3; map<string, Role> roles = 4; }`,
    'syntax = "proto3"; package acme; message Place { int32 floor = 1; }',
  ].map((source, at) => tempFile(t, at === 0 ? 'node.proto' : 'shared.proto', source));
  const payload = message([1, 1], [2, message([1, 3])], [3, 1], [4, message([1, 'a'], [2, 1])]);
  for (const name of ['Node', 'v1.Node', 'acme.v1.Node', '.acme.v1.Node'])
    assert.deepEqual(payloadDecoder({ protoFiles, formats: { t: name } })({ topic: 't', payload }).value, {
      role: 'ROUTER',
      place: { floor: 3 },
      own: 'PRIMARY',
      roles: { a: 'ROUTER' },
    });
});

test("a device's content type is not given to the library, which would keep it", (t) => {
  const read = payloadDecoder({ protoFiles: [tempFile(t, 'a.proto', 'message M {}')] });
  const lookup = t.mock.method(protobuf().Namespace.prototype, 'lookup');
  assert.equal(read({ topic: 't', payload: hex('08 01'), properties: { contentType: 'N' } }), undefined);
  assert.equal(lookup.mock.callCount(), 0);
});

test("two projects may each bring nanopb's file, and an edition needs no file of features", (t) => {
  const protoFiles = ['A', 'B'].map((name) => {
    const source = `edition = "2023"; import "nanopb.proto"; import "google/protobuf/go_features.proto"; message ${name} {}`;
    const path = tempFile(t, 'a.proto', source);
    writeFileSync(join(path, '../nanopb.proto'), 'message NanoPBOptions {}');
    return path;
  });
  assert.doesNotThrow(() => payloadDecoder({ protoFiles, formats: { a: 'A', b: 'B' } }));
});

test('protobuf fields that the type lacks, or has as another kind, are shown by number', (t) => {
  const source =
    'syntax = "proto2"; enum E { A = 0; } message M { optional int32 n = 1; optional M m = 2; optional E e = 3; }';
  const read = payloadDecoder({ protoFiles: [tempFile(t, 'a.proto', source)], formats: { t: 'M' } });
  const payload = message(
    [1, 'boiler'],
    [2, message([1, 5], [9, 2n ** 63n])],
    [3, 7],
    [4, { float: 1 }],
    [5, message([1, 'x'.repeat(40)])],
    [6, hex('ff')],
    [6, ''],
  );
  assert.deepEqual(read({ topic: 't', payload }).value, {
    m: { n: 5, '#9': '9223372036854775808' },
    '#1': 'boiler',
    '#3': 7,
    '#4': '0x0000803f',
    '#5': { '#1': 'x'.repeat(40) },
    '#6': ['0xff', ''],
  });
});

test('a bad .proto stops the start with file and line, and so does an unknown format', async (t) => {
  const cases = [
    ['syntax = "proto3";\nmessage A {\n  int32 a = ;\n}', /a\.proto:3: illegal id/],
    ['syntax = "proto3";\nmessage A {\n\n  Missing a = 1;\n}', /a\.proto:4: .*'Missing'/],
    ['syntax = "proto3";\nimport "gone.proto";', /a\.proto:2: there is no file gone.proto/],
    ['syntax = "proto3"; message A {}', /B, for t, is none of json, .* messages/],
  ];
  for (const [source, cause] of cases)
    assert.match(
      (await runCommand([], { PROTO_FILES: tempFile(t, 'a.proto', source), DECODE: 't=B' })).stderr,
      cause,
    );
});

test('Sparkplug data gets its names and types from the birth', () => {
  const values = (payload, type = 'NDATA') =>
    decode(payload, `spBv1.0/g/${type}/n`).value.metrics.map(({ name, value }) => [name, value]);
  const data = sparkplug(
    1,
    [
      [2, 1],
      [10, 2 ** 32 - 12],
    ],
    [
      [1, 'levels'],
      [16, hex('ff ff 02 00')],
    ],
  );
  assert.deepEqual(values(data), [
    [undefined, 4294967284],
    ['levels', '0xffff0200'],
  ]);
  values(
    sparkplug(
      0,
      [
        [1, 'outside'],
        [2, 1],
        [4, 3],
      ],
      [
        [1, 'levels'],
        [4, 23],
      ],
    ),
    'NBIRTH',
  );
  assert.deepEqual(values(data), [
    ['outside', -12],
    ['levels', [-1, 2]],
  ]);

  const table = message([2, 'a'], [3, 1], [4, message([1, message([1, 255])])]);
  const kinds = [
    [
      [
        [4, 4],
        [11, -(2n ** 62n) - 1n],
      ],
      '-4611686018427387905',
    ],
    [
      [
        [4, 9],
        [12, { float: 0.1 }],
      ],
      0.1,
    ],
    [
      [
        [4, 13],
        [11, 1000],
      ],
      '1970-01-01T00:00:01.000Z',
    ],
    [
      [
        [4, 12],
        [7, 1],
      ],
      null,
    ],
    [
      [
        [4, 32],
        [16, hex('03 00 00 00 a0')],
      ],
      [true, false, true],
    ],
    [
      [
        [4, 33],
        [16, hex("'a' 00 'b' 00")],
      ],
      ['a', 'b'],
    ],
    [
      [
        [4, 16],
        [17, table],
      ],
      { columns: ['a'], rows: [[-1]] },
    ],
  ];
  for (const [fields, expected] of kinds) assert.deepEqual(values(sparkplug(2, fields))[0][1], expected);
  assert.deepEqual(values(message([4, 'SPBV1.0_COMPRESSED'], [5, gzipSync(data)])), values(data));
});
