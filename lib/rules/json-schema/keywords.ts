// Creates the Ajv instance. It replaces the keywords that a payload could make slow, and those that Ajv gets wrong.

import { _, Ajv, type Code, type KeywordCxt, type Options, str } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import type { CostMeter } from '../../payload/cost-meter.js';
import { describeError } from '../../support/errors.js';
import { isJsonObject } from '../../support/json.js';
import { remainder } from '../cel/numbers.js';
import { hashable } from '../cel/values.js';
import { type LinearPattern, linearPattern } from '../linear-pattern.js';
import { type AnyAjv, formatTest, lacksFormat } from './ajv-internals.js';
import { keysOf, listingSteps, type SchemaMeter } from './cost.js';

const MAX_FORMATTED_LENGTH = 2048;
/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { format: 30, item: 20, value: 8, key: 30, longDivision: 600 };
/** The string formats that are checked. The other ones in ajv-formats use patterns that can backtrack badly. */
export const TEXT_FORMATS = [
  'date',
  'time',
  'date-time',
  'duration',
  'uuid',
  'ipv4',
  'ipv6',
  'hostname',
  'email',
  'uri',
] as const;
/** OpenAPI formats that only say how a value is stored or shown. They accept any value. */
const PLAIN_FORMATS = ['float', 'double', 'byte', 'binary', 'password'];
/** What `\s` matches in JavaScript, and so in a schema. In RE2 it matches only ASCII white space. */
const SPACES = String.raw`\t-\r\p{Z}\x{FEFF}`;
const OUTSIDE_A_CLASS: Partial<Record<string, string>> = { '\\s': `[${SPACES}]`, '\\S': `[^${SPACES}]` };

/** Translates a JavaScript pattern to RE2, including `[^]`, `\s` and `\S`, and compiles it. */
function compilePattern(pattern: string): LinearPattern {
  try {
    const translated = RE2JS.translateRegExp(
      pattern.replaceAll(/\\.|\[\^\]/g, (part) => (part === '[^]' ? '[\\d\\D]' : part)),
    );
    return linearPattern(
      translated.replace(/\\.|\[(?:\\.|[^\]\\])*\]/g, (part) =>
        part.startsWith('[')
          ? part.replace(/\\./g, (escape) => (escape === '\\s' ? `${SPACES}\\s` : escape))
          : (OUTSIDE_A_CLASS[part] ?? part),
      ),
    );
  } catch (error) {
    const hint = /\(\?<?[=!]/.test(pattern)
      ? '; it has no look-ahead, so use allOf or not with several patterns'
      : '';
    throw new Error(`RE2 does not support the pattern ${pattern}: ${describeError(error)}${hint}`, {
      cause: error,
    });
  }
}

function linearRegExp(meter: SchemaMeter): NonNullable<Options['code']>['regExp'] {
  // Ajv calls `compile` for each occurrence of a pattern, so the results are cached.
  const cache = new Map<string, LinearPattern>();
  const compile = (pattern: string): { test: (text: string) => boolean; toString: () => string } => {
    const matches = cache.get(pattern) ?? compilePattern(pattern);
    cache.set(pattern, matches);
    return { test: (text) => matches(text, meter.work), toString: () => pattern };
  };
  return Object.assign(compile, { code: 're2js' });
}

/** JSON with sorted keys, so that equal values have the same text. */
function canonical(value: unknown, work: CostMeter): string {
  let text: string;
  if (Array.isArray(value)) text = `[${value.map((item) => canonical(item, work)).join()}]`;
  else if (isJsonObject(value)) {
    const keys = keysOf(value);
    work.spend(keys.length * STEPS.key + listingSteps(keys));
    text = `{${keys
      .toSorted()
      .map((key) => `${JSON.stringify(key)}:${canonical(value[key], work)}`)
      .join()}}`;
  } else text = JSON.stringify(value);
  work.spend(STEPS.value + text.length);
  return text;
}

function areUnique(items: unknown[], work: CostMeter): boolean {
  work.spend(items.length * STEPS.item);
  return new Set(items.map((item) => hashable(canonical(item, work)))).size === items.length;
}

/** The shortest decimal form of a number, as `digits` times ten to the power of `exponent`. */
function decimal(number: number): { digits: bigint; exponent: number } {
  const [, whole = '', fraction = '', exponent] = /^(-?\d+)\.?(\d*)e(.*)/.exec(number.toExponential()) ?? [];
  return { digits: BigInt(whole + fraction), exponent: Number(exponent) - fraction.length };
}

/** Builds the test for `multipleOf`. It uses decimal arithmetic, because with doubles 21.7 / 0.1 is not an integer. */
function multipleTest(step: number, meter: SchemaMeter): (value: number) => boolean {
  const { digits, exponent } = decimal(step);
  const scale = Number(`1e${Math.max(0, -exponent)}`);
  const scaledStep = exponent < 0 ? Number(digits) : step;
  return (value) => {
    const scaled = Math.round(value * scale);
    // Within these bounds, arithmetic on doubles is exact.
    if (Math.abs(scaled) < 1e15 && scale <= 1e22)
      return scaled / scale === value && scaled % scaledStep === 0;
    if (!Number.isFinite(value)) return false;
    if (remainder(value, step, meter.work) === 0) return true;
    meter.work.spend(STEPS.longDivision);
    const dividend = decimal(value);
    const power = (shift: number): bigint => 10n ** BigInt(Math.max(0, shift));
    return (
      (dividend.digits * power(dividend.exponent - exponent)) %
        (digits * power(exponent - dividend.exponent)) ===
      0n
    );
  };
}

/**
 * Replaces the numeric keywords. Ajv's versions skip numbers that are not finite, so 1e999 would pass any `maximum`.
 */
function addNumberKeywords(ajv: AnyAjv, meter: SchemaMeter): void {
  const replace = (keyword: string, relation: string, fits: (context: KeywordCxt) => Code): void => {
    ajv.removeKeyword(keyword).addKeyword({
      keyword,
      schemaType: 'number',
      error: { message: ({ schemaCode }) => str`must be ${relation} ${schemaCode}` },
      code(context) {
        context.pass(_`typeof ${context.data} != "number" || ${fits(context)}`);
      },
    });
  };
  replace('maximum', '<=', ({ data, schemaCode }) => _`${data} <= ${schemaCode}`);
  replace('minimum', '>=', ({ data, schemaCode }) => _`${data} >= ${schemaCode}`);
  replace('exclusiveMaximum', '<', ({ data, schemaCode }) => _`${data} < ${schemaCode}`);
  replace('exclusiveMinimum', '>', ({ data, schemaCode }) => _`${data} > ${schemaCode}`);
  replace('multipleOf', 'multiple of', ({ gen, data, schema }) => {
    return _`${gen.scopeValue('keyword', { ref: multipleTest(schema as number, meter) })}(${data})`;
  });
}

function addFormats(ajv: AnyAjv, meter: SchemaMeter): void {
  for (const name of TEXT_FORMATS) {
    const test = formatTest(name);
    ajv.addFormat(name, (text) => {
      if (text.length > MAX_FORMATTED_LENGTH) return false;
      meter.work.spend(STEPS.format + text.length);
      return test(text);
    });
  }
  for (const name of PLAIN_FORMATS) ajv.addFormat(name, true);
  for (const bits of [8, 16, 32, 64])
    for (const [name, min] of [
      [`int${bits}`, -(2 ** (bits - 1))],
      [`uint${bits}`, 0],
    ] as const) {
      const max = min + 2 ** bits - 1;
      ajv.addFormat(name, {
        type: 'number',
        validate: (value: number) => Number.isInteger(value) && value >= min && value <= max,
      });
    }
}

export interface SchemaListener {
  /** Receives Ajv's strict-mode warnings about the parts of a schema that are used. */
  warn(message: string): void;
  /** Is called for a format that is not checked. It may throw. */
  unknownFormat(name: string): void;
}

/** `draft` is 7, 2019 or 2020. */
export function newAjv(draft: number, meter: SchemaMeter, listener: SchemaListener): AnyAjv {
  const warn = (message: unknown): void => {
    listener.warn(String(message).replace('strict mode: ', ''));
  };
  const ajv = new (draft === 2020 ? Ajv2020 : draft === 2019 ? Ajv2019 : Ajv)({
    strictSchema: 'log',
    strictTypes: false,
    strictTuples: false,
    allowMatchingProperties: true,
    ownProperties: true,
    // Makes each error include its schema and its value, which validation-errors.ts needs to pick the closest branch.
    verbose: true,
    logger: { log: warn, warn: warn, error: warn },
    code: { regExp: linearRegExp(meter) },
  });
  addFormats(ajv, meter);
  const format = ajv.getKeyword('format');
  if (typeof format === 'object' && 'code' in format)
    ajv.removeKeyword('format').addKeyword({
      ...format,
      code(context, type) {
        if (lacksFormat(ajv, context)) listener.unknownFormat(context.schema as string);
        else format.code(context, type);
      },
    });
  // Ajv's `uniqueItems` compares every pair of items, which takes quadratic time.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not repeat an item' },
    errors: false,
    validate: (isOn: boolean, items: unknown[]) => !isOn || areUnique(items, meter.work),
  });
  addNumberKeywords(ajv, meter);
  // Ajv rejects any schema that has `id`. It resolves `$anchor`, but would report it as an unknown keyword.
  ajv.removeKeyword('id').addKeyword('$anchor');
  meter.watch(ajv);
  return ajv;
}
