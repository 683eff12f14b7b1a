import assert from 'node:assert/strict';
import { test } from 'node:test';
import { payloadDecoder } from '../../dist/lib/handlers/payload-decoder.js';
import { MAX_STEPS } from '../../dist/lib/payload/cost-meter.js';
import { growPayloads } from '../soak/fuzz-work.js';
import {
  BIRTH,
  casesOf,
  COSTLY_FOR_DECODERS,
  DATA,
  isThorough,
  LARGE_FOR_DECODERS,
  realBirth,
} from '../support/costly.js';
import { countingDecoder } from '../support/decoding.js';
import { message, sparkplug } from '../support/protobuf.js';
import { Random } from '../support/random.js';

for (const [name, [topic, make]] of casesOf(
  COSTLY_FOR_DECODERS,
  'CBOR maps as keys',
  'MessagePack maps as keys',
  'a birth of empty metrics',
))
  test(`too costly to decode: ${name}`, () => {
    assert.match(countingDecoder()(topic, make()).error, /too costly: it takes over 10000000 steps/);
  });

for (const [name, [topic, make]] of casesOf(LARGE_FOR_DECODERS, 'CBOR of 10,000 readings'))
  test(`it decodes, in the same steps each time: ${name}`, () => {
    const [decode, payload] = [countingDecoder(), make()];
    const { error, steps, size } = decode(topic, payload);
    assert.equal(error, undefined);
    assert.ok(size < steps && steps < 0.9 * MAX_STEPS, `${size} characters in ${steps} steps`);
    assert.equal(decode(topic, payload).steps, steps);
  });

test("a handler's decoder reads a birth of 5,000 metrics, and data that refers to it", () => {
  const decode = payloadDecoder();
  assert.equal(decode({ topic: BIRTH, payload: realBirth() }).value.metrics.length, 5000);
  const { value } = decode({ topic: DATA, payload: sparkplug(1, [[2, 4999]]) });
  assert.equal(value.metrics[0].name, 'Area 1/Line 4/Motor 4999/Speed');
});

test('aliases cannot repeat a long name without limit', () => {
  const decode = countingDecoder();
  decode(
    BIRTH,
    sparkplug(0, [
      [1, 'n'.repeat(60_000)],
      [2, 1],
    ]),
  );
  assert.match(decode(DATA, sparkplug(1, ...Array(5000).fill([[2, 1]]))).error, /too costly/);
});

test('packed numbers keep their values', () => {
  const payload = message(
    [1, Buffer.of(1, 4, ...Array(9).fill(0xff), 1)],
    [2, Buffer.from(Float32Array.of(21.7, 1e-7, 1 / 3).buffer)],
  );
  assert.deepEqual(countingDecoder()('proto', payload).value, {
    longs: [-1, 2, '-9223372036854775808'],
    floats: [21.7, 1e-7, 0.33333334],
  });
});

if (isThorough)
  test('payloads that are grown to be costly give no more output than their steps allow', () => {
    const results = growPayloads(new Random(1883), 60);
    assert.ok(results.cbor['steps a byte'] > 1000, 'it did not find the maps as keys');
  });
