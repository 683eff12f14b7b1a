// Searches for the payloads and expressions that cause the most work and the most output per byte, by repeatedly
// growing the worst ones found so far.

import assert from 'node:assert/strict';
import { deflateSync, gzipSync } from 'node:zlib';
import { ExpressionCompiler } from '../../dist/lib/rules/cel/expression.js';
import { bytesOf } from '../../dist/lib/rules/cel/json-writer.js';
import { EvaluationContext } from '../../dist/lib/rules/engine/evaluation-context.js';
import { MAX_STEPS } from '../../dist/lib/payload/cost-meter.js';
import { hex } from '../support/bytes.js';
import { BIRTH, DATA } from '../support/costly.js';
import { countingDecoder } from '../support/decoding.js';
import { message, sparkplug } from '../support/protobuf.js';

const MAX_BYTES = 2048;
/** A control character takes six characters in JSON. */
const MAX_OUTPUT_PER_STEP = 6;

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const inField = (number) => (inner) => message([number, inner]);
const twice = (inner) => join(inner, inner);
const CBOR = {
  seeds: ['00', '40', "61 'a'", 'a0', 'c2 41 01'].map(hex),
  ways: [
    (a) => join([0xa1], a, [0]),
    (a, b) => join([0xa1], a, b),
    (a, b) => join([0x82], a, b),
    (a) => join([0xc1], a),
  ],
};
const SPARKPLUG = {
  seeds: [
    sparkplug(0, []),
    sparkplug(0, [[2, 1]]),
    ...[22, 30, 32, 33, 34].map((type) =>
      sparkplug(0, [
        [4, type],
        [16, Buffer.alloc(16, 0x7f)],
      ]),
    ),
  ],
  ways: [twice, join, (a) => message([2, message([18, a])])],
};

/**
 * Each decoder has a `topic`, small `seeds`, `ways` to build a larger payload from one or two others, and an optional
 * `wrap` for the result.
 */
const DECODERS = {
  json: {
    topic: 'json',
    seeds: ['0', '{}', '"\\u0001"', '1e20', '12345678901234567'].map((text) => Buffer.from(text)),
    ways: [
      (a, b) => join('[', a, ',', b, ']'),
      (a, b) => join('{"1":', a, ',"":', b, '}'),
      (a) => join('[', a, ']'),
    ],
  },
  cbor: { topic: 'cbor', ...CBOR },
  msgpack: {
    topic: 'msgpack',
    seeds: ['00', '80', 'c4 00', 'd4 01 00', 'd6 ff 00 00 00 01'].map(hex),
    ways: [(a) => join([0x81], a, [0]), (a, b) => join([0x81], a, b), (a, b) => join([0x92], a, b)],
  },
  protobuf: {
    topic: 'proto',
    seeds: ['1a 00', '0a 02 01 01', '22 00', '15 db 0f 49 40'].map(hex),
    ways: [twice, join, inField(3), (a) => message([4, message([2, a])])],
  },
  sparkplug: { topic: DATA, ...SPARKPLUG },
  'compressed sparkplug': {
    topic: DATA,
    ...SPARKPLUG,
    wrap: (inner) => message([4, 'SPBV1.0_COMPRESSED'], [5, deflateSync(inner)]),
  },
  'guessed, in gzip': { topic: 'any', ...CBOR, wrap: gzipSync },
};

function grow({ topic, seeds, ways, wrap = (inner) => inner }, random, rounds) {
  const decode = countingDecoder();
  decode(
    BIRTH,
    sparkplug(0, [
      [1, '\x01'.repeat(1000)],
      [2, 1],
    ]),
  );
  const tried = (inner) => {
    const payload = wrap(inner);
    const start = performance.now();
    const { steps, size, error, value } = decode(topic, payload);
    const ms = performance.now() - start;
    const failure = `${topic} failed on ${payload.toString('hex')}`;
    assert.ok(size <= 2 + MAX_OUTPUT_PER_STEP * Math.min(steps, MAX_STEPS), failure);
    assert.equal(steps > MAX_STEPS, /too costly/.test(error), failure);
    return { inner, bytes: payload.length, steps, size, ms, isWhole: value !== undefined };
  };
  const all = seeds.map(tried);
  // Output size is a separate goal, because a search by steps alone would not find work that the step count misses.
  const leaders = ['steps', 'size'].map((goal) => ({ goal, best: all[0] }));
  for (let round = 0; round < rounds; round++) {
    const parent = () => (random.below(4) ? random.pick(leaders).best : random.pick(all)).inner;
    const first = parent();
    const inner = random.pick(ways)(first, random.below(2) ? first : parent());
    if (random.below(8) === 0) inner[random.below(inner.length)] = random.below(256);
    if (inner.length > 128 * MAX_BYTES || wrap(inner).length > MAX_BYTES) continue;
    const child = tried(inner);
    all.push(child);
    for (const leader of leaders)
      if (
        child.isWhole &&
        child[leader.goal] / child.bytes >= (0.9 * leader.best[leader.goal]) / leader.best.bytes
      )
        leader.best = child;
  }
  const most = (measure) => Math.round(Math.max(...all.map(measure)));
  return {
    cases: all.length,
    'too costly': all.filter(({ steps }) => steps > MAX_STEPS).length,
    'steps a byte': most(({ steps, bytes }) => steps / bytes),
    'output a byte': most(({ size, bytes }) => size / bytes),
    'slowest, ms': most(({ ms }) => ms),
  };
}

/** Throws if a payload's output is too large for its step count, or if it exceeds the limit without an error. */
export function growPayloads(random, rounds) {
  return Object.fromEntries(
    Object.entries(DECODERS).map(([name, decoder]) => [name, grow(decoder, random, rounds)]),
  );
}

const SEEDS = { text: ['text', 'payload.s'], list: ['payload.l', 'levels'], map: ['payload', 'properties'] };
/** Expression templates by result type. A placeholder in capitals is filled with an expression of that type. */
const WAYS = {
  text: [
    'TEXT + TEXT',
    "TEXT.replace('', TEXT)",
    "TEXT.replace('a', TEXT)",
    'TEXT.reverse().upperAscii().trim()',
    'strings.quote(TEXT)',
    'base64.encode(bytes(TEXT))',
    "'%s %x'.format([LIST, TEXT])",
    'LIST.map(x, TEXT).join(TEXT)',
  ],
  list: [
    'LIST + LIST',
    '[LIST, MAP, TEXT]',
    'cel.bind(x, LIST, [x, x, x, x])',
    'LIST.map(x, LIST)',
    'LIST.flatten(9)',
    'LIST.distinct().reverse()',
    "TEXT.split('').sort()",
    'LIST.sortBy(x, TEXT)',
    'lists.range(size(TEXT))',
    '[sets.equivalent(LIST, LIST), LIST == LIST]',
  ],
  map: ['MAP.with(TEXT, LIST)', 'MAP.with(MAP)', 'MAP.without(TEXT)', 'MAP.transformMap(k, v, [v, MAP])'],
};
const SAMPLE = Buffer.from('{"s":"a\\u0001😀","l":[21.0,9007199254740993,"a",{"2":[],"1":null}],"1":1}');

/** Throws if a result is too large for its step count, or if evaluation fails for any reason except the limit. */
export function growExpressions(random, rounds) {
  const [expressions, known, all] = [new ExpressionCompiler(), structuredClone(SEEDS), []];
  for (let round = 0; round < rounds; round++) {
    const kind = random.pick(Object.keys(WAYS));
    const part = (name) => `(${random.pick(known[name.toLowerCase()].slice(random.below(2) ? -5 : 0))})`;
    const source = random.pick(WAYS[kind]).replace(/TEXT|LIST|MAP/g, part);
    if (source.length > MAX_BYTES) continue;
    const expression = expressions.compile(source, 'message');
    const context = new EvaluationContext({}, { topic: 'a/b', payload: SAMPLE, properties: {} });
    const start = performance.now();
    let outcome;
    try {
      outcome = bytesOf(expression(context), context.work);
    } catch (error) {
      outcome = error;
    }
    const { steps } = context.work;
    all.push({ steps, ms: performance.now() - start });
    if (steps > MAX_STEPS) assert.match(outcome.message, /too costly/, source);
    else {
      assert.ok(outcome.length <= MAX_OUTPUT_PER_STEP * steps, `${source}: ${outcome.message}`);
      known[kind].push(source);
    }
  }
  return {
    cases: all.length,
    'too costly': all.filter(({ steps }) => steps > MAX_STEPS).length,
    'slowest, ms': Math.round(Math.max(...all.map(({ ms }) => ms))),
  };
}
