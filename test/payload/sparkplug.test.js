import assert from 'node:assert/strict';
import { test } from 'node:test';
import { payloadDecoder } from '../../dist/lib/index.js';
import { hex } from '../support/bytes.js';
import { message, sparkplug } from '../support/protobuf.js';

const [INT16, INT32, STRING, TEMPLATE] = [2, 3, 12, 19];
const MINUS_12 = 2 ** 32 - 12;
const NUMBERS = {
  name: 1,
  alias: 2,
  type: 4,
  transient: 6,
  metadata: 8,
  properties: 9,
  int: 10,
  bytes: 16,
  template: 18,
  foreign: 30,
};
const metric = (fields) => Object.entries(fields).map(([name, value]) => [NUMBERS[name], value]);
const template = (members, ...rest) =>
  message(...members.map((one) => [2, message(...metric(one))]), ...rest);

function reader() {
  const decode = payloadDecoder();
  return (place, ...metrics) =>
    decode({ topic: `spBv1.0/g/${place}`, payload: sparkplug(0, ...metrics.map(metric)) }).value.metrics;
}

test("a template's members and parameters are typed by the birth, or else by the node's definition", () => {
  const read = reader();
  const members = [
    { name: 'speed', type: INT32 },
    { name: 'fan', type: TEMPLATE, template: template([{ name: 'speed', alias: 2, type: INT16 }]) },
  ];
  const definition = template(members, [1, 'v2'], [3, message([1, 'offset'], [2, INT32])], [5, 1]);
  const [born] = read('NBIRTH/n', { name: 'Motor', type: TEMPLATE, template: definition });
  assert.deepEqual([born.value.version, born.value.isDefinition], ['v2', true]);
  const data = template(
    [
      { name: 'speed', int: MINUS_12 },
      { name: 'fan', template: template([{ alias: 2, int: 65_535 }]) },
    ],
    [3, message([1, 'offset'], [3, MINUS_12])],
  );
  for (const declared of [members, []]) {
    read('DBIRTH/n/d', { name: 'm1', alias: 1, type: TEMPLATE, template: template(declared, [4, 'Motor']) });
    assert.deepEqual(read('DDATA/n/d', { alias: 1, template: data })[0].value, {
      metrics: [
        { name: 'speed', type: 'Int32', value: -12 },
        {
          name: 'fan',
          type: 'Template',
          value: { metrics: [{ name: 'speed', alias: 2, type: 'Int16', value: -1 }] },
        },
      ],
      parameters: [{ name: 'offset', type: 'Int32', value: -12 }],
    });
  }
});

test('a birth that changes only a member is a new birth', () => {
  const read = reader();
  const values = [7, INT32].map((type) => {
    read('NBIRTH/n', { name: 'm', template: template([{ name: 'a', type }]) });
    return read('NDATA/n', { name: 'm', template: template([{ name: 'a', int: MINUS_12 }]) })[0].value
      .metrics[0].value;
  });
  assert.deepEqual(values, [MINUS_12, -12]);
});

test("a metric's properties, metadata and foreign fields are shown", () => {
  const set = (entries) =>
    message(
      ...Object.entries(entries).flatMap(([key, fields]) => [
        [1, key],
        [2, message(...fields)],
      ]),
    );
  const low = set({
    low: [
      [1, INT32],
      [3, MINUS_12],
    ],
  });
  const properties = set({
    Quality: [
      [1, INT32],
      [3, 192],
    ],
    unit: [
      [1, STRING],
      [2, 1],
    ],
    range: [
      [1, 20],
      [9, low],
    ],
    alarms: [
      [1, 21],
      [10, message([1, low])],
    ],
  });
  const metadata = message([1, 1], [3, 900], [5, 'a.txt']);
  assert.deepEqual(
    reader()(
      'NDATA/n',
      { int: 1, transient: 1, properties, metadata, foreign: 5 },
      { int: 2, properties: hex('0a 05') },
    ),
    [
      {
        value: 1,
        transient: true,
        properties: { Quality: 192, unit: null, range: { low: -12 }, alarms: [{ low: -12 }] },
        metadata: { isMultiPart: true, size: 900, fileName: 'a.txt' },
        '#30': 5,
      },
      { value: 2, properties: '0x0a05' },
    ],
  );
});

test("a large birth's values are decoded even if its properties are too costly", () => {
  const metrics = Array.from({ length: 5000 }, (_, int) => ({
    name: `motor ${int}`,
    type: INT32,
    int,
    properties: message(
      ...['low', 'high', 'step'].flatMap((key) => [
        [1, key],
        [2, message([1, INT32], [3, int])],
      ]),
    ),
  }));
  const shown = reader()('NBIRTH/n', ...metrics);
  assert.deepEqual([shown[1].properties, shown[4999].value], [{ low: 1, high: 1, step: 1 }, 4999]);
  assert.match(shown[4999].properties, /^0x/);
});

test('an array whose bytes do not fit its type stays bytes, and a last string needs no NUL', () => {
  const arrays = [
    [23, '01 00 02'],
    [32, '09 00 00 00 ff'],
    [32, '01'],
    [33, "'a' 00 'b'"],
  ];
  assert.deepEqual(
    reader()('NDATA/n', ...arrays.map(([type, bytes]) => ({ type, bytes: hex(bytes) }))).map(
      ({ value }) => value,
    ),
    ['0x010002', '0x09000000ff', '0x01', ['a', 'b']],
  );
});
