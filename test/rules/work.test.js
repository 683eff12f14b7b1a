import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ExpressionCompiler } from '../../dist/lib/rules/cel/expression.js';
import { EvaluationContext } from '../../dist/lib/rules/engine/evaluation-context.js';
import { linearPattern } from '../../dist/lib/rules/linear-pattern.js';
import { rules } from '../../dist/lib/rules/rules.js';
import { compileSchema } from '../../dist/lib/rules/json-schema/schema.js';
import { MAX_STEPS, CostMeter } from '../../dist/lib/payload/cost-meter.js';
import { growExpressions } from '../soak/fuzz-work.js';
import { casesOf, COSTLY_FOR_RULES, isThorough, LINEAR_FOR_RULES } from '../support/costly.js';
import { tempFile } from '../support/files.js';
import { Random } from '../support/random.js';

const TOO_COSTLY = /^rules.yaml:1: the message is too costly: it takes over 10000000 steps$/;
const clientNamed = (id) => ({ id, address: '10.0.0.1', transport: 'tcp', protocolVersion: 5, state: {} });
const messageOf = (payload, topic = 'a') => ({
  topic,
  payload: Buffer.from(payload),
  qos: 0,
  properties: {},
});
const numbers = (length) => JSON.stringify(Array.from({ length }, (_, index) => index));

function load(t, list) {
  return rules({ path: tempFile(t, 'rules.yaml', JSON.stringify({ rules: list })), signal: t.signal });
}

function stepsOf(check, payload, isDelivery = false) {
  const context = new EvaluationContext(clientNamed('dev'), messageOf(payload), isDelivery);
  check(context);
  return context.work.steps;
}

for (const [name, [list, make]] of casesOf(
  COSTLY_FOR_RULES,
  'a loop in a loop',
  'a replacement that multiplies',
  'a range',
  'remainders of huge numbers',
  'multipleOf, of huge numbers',
  'sort()',
  'with',
  'without',
  'a recursive oneOf',
))
  test(`denied as too costly: ${name}`, (t) => {
    const handler = load(t, list);
    assert.match(handler.authPublish(clientNamed('dev'), messageOf(make())).deny, TOO_COSTLY);
    assert.doesNotMatch(handler.authPublish(clientNamed('dev'), messageOf('{}'))?.deny ?? '', /costly/);
  });

for (const [name, [list, make]] of casesOf(
  LINEAR_FOR_RULES,
  'a field added and one removed',
  'a schema and a condition',
))
  test(`a large payload stays within the limit: ${name}`, (t) => {
    assert.equal(load(t, list).authPublish(clientNamed('dev'), messageOf(make())), undefined);
  });

test('the step count grows in proportion to the work, and is the same each time', () => {
  const condition = (source) => new ExpressionCompiler().compile(source, 'message', true);
  const schema = (definition) => compileSchema(definition, 'rules.yaml');
  for (const [check, minRatio, maxRatio] of [
    [condition('payload.all(a, a >= 0)'), 1.9, 2.3],
    [condition('payload.all(a, a in payload)'), 3.5, 4.1],
    [schema({ uniqueItems: true }), 1.9, 2.3],
    [schema({ items: { not: { pattern: '^(a+)+$', type: 'string' } } }), 1.9, 2.3],
  ]) {
    const [small, large, again] = [500, 1000, 500].map((length) => stepsOf(check, numbers(length)));
    assert.ok(large / small > minRatio && large / small < maxRatio, `${small} and ${large} steps`);
    assert.equal(again, small);
  }
});

test('a loop stops at the limit, though it goes on after other errors', () => {
  const check = new ExpressionCompiler().compile('payload.all(a, payload.all(b, b >= 0))', 'message', true);
  const context = new EvaluationContext(clientNamed('dev'), messageOf(numbers(20_000)));
  assert.throws(() => check(context), /too costly/);
  assert.ok(context.work.steps < MAX_STEPS + 2000, `${context.work.steps} steps`);
});

test('a payload that is read in several forms is charged for one parse', () => {
  const condition = (source) => new ExpressionCompiler().compile(source, 'message', true);
  const checks = [
    compileSchema({ type: 'array' }, 'rules.yaml'),
    condition('payload != 1'),
    condition("text != ''"),
  ];
  const payload = numbers(10_000);
  const mostSteps = Math.max(...checks.map((check) => stepsOf(check, payload)));
  for (const isDelivery of [false, true, true, true])
    assert.ok(
      Math.abs(stepsOf((context) => checks.map((check) => check(context)), payload, isDelivery) - mostSteps) <
        50,
    );
});

test('the step limit bounds the size of a result', (t) => {
  const handler = load(t, [{ payload: 'payload.ids.map(a, payload.text)' }]);
  const sizes = [10, 100, 1000].map((count) => {
    const message = messageOf(`{"ids":${numbers(count)},"text":"${'\\u0001'.repeat(10_000)}"}`);
    return handler.authPublish(clientNamed('dev'), message) ? 'denied' : message.payload.length;
  });
  assert.deepEqual(sizes, [600_031, 6_000_301, 'denied']);
});

if (isThorough)
  test('generated costly expressions give no more output than their steps allow', () => {
    const { cases, 'too costly': stopped } = growExpressions(new Random(1883), 400);
    assert.ok(cases > 200 && stopped > 0, `${stopped} of ${cases} were too costly`);
  });

test('a delivery is not parsed for each subscriber, and each gets its own verdict', (t) => {
  const handler = load(t, [{ on: 'deliver', when: 'payload.to != client.id', deny: 'not yours' }]);
  // JSON.parse is called once for each parse of a payload, for its one string that has an escape.
  const parse = t.mock.method(JSON, 'parse');
  const payloads = ['dev-7', 'dev-9'].map((to) => JSON.stringify({ to, text: '\n'.repeat(3000) }));
  const passed = [];
  for (let number = 0; number < 100; number++)
    for (const payload of payloads)
      if (!handler.authDeliver(clientNamed(`dev-${number}`), messageOf(payload))) passed.push(number);
  assert.deepEqual([passed, parse.mock.callCount()], [[7, 9], 4]);
});

test('a result that is the same for all subscribers is computed once, and charged to each', (t) => {
  const check = new ExpressionCompiler().compile(
    "topic == 'a' && payload.all(n, string(n).endsWith(''))",
    'message',
    true,
  );
  const payload = numbers(300);
  const alone = stepsOf(check, payload);
  const calls = t.mock.method(String.prototype, 'endsWith');
  const [first] = [1, 2].map(() => stepsOf(check, payload, true));
  calls.mock.resetCalls();
  assert.deepEqual([first, stepsOf(check, payload, true), calls.mock.callCount()], [alone, alone, 0]);
  assert.equal(check(new EvaluationContext(clientNamed('dev'), messageOf(payload, 'b'), true)), false);
});

test('a delivery that is too costly is denied for each subscriber, but evaluated only once', (t) => {
  const [list, make] = COSTLY_FOR_RULES['a recursive oneOf'];
  const handler = load(
    t,
    list.map((rule) => ({ ...rule, on: 'deliver' })),
  );
  const deliver = (id) => handler.authDeliver(clientNamed(id), messageOf(make())).deny;
  assert.match(deliver('first'), TOO_COSTLY);
  const spend = t.mock.method(CostMeter.prototype, 'spend');
  assert.match(deliver('second'), TOO_COSTLY);
  assert.ok(spend.mock.callCount() < 5);
});

test('a pattern matches correctly with or without a DFA, and is expensive only without one', () => {
  const words = Array.from({ length: 50 }, (_, index) => (index * 7919 + 1e6).toString(36).repeat(2));
  for (const [source, text, isExpensive] of [
    [`(?i)${words.join('|')}`, words[31].toUpperCase(), false],
    ['[a-z.]+@\\pL+\\.org\\b', 'ann@exämple.org', false],
    ['a.{100}[cd]', `a${'-'.repeat(100)}c`, true],
  ]) {
    const matches = linearPattern(source);
    const work = new CostMeter();
    const padding = ' '.repeat(1000);
    assert.deepEqual(
      [text, text.slice(0, -1)].map((one) => matches(padding + one, work)),
      [true, false],
    );
    assert.equal(work.steps > 10_000, isExpensive, source);
  }
});
