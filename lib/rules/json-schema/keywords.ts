// Ajv, with those keywords replaced that a payload could make slow or that it gets wrong.

import { _, Ajv, type Code, type KeywordCxt, type Options, str } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import type { Work } from '../../payload/work.js';
import { describeError } from '../../support/errors.js';
import { isJsonObject } from '../../support/json.js';
import { remainder } from '../cel/numbers.js';
import { hashable } from '../cel/values.js';
import { type LinearPattern, linearPattern } from '../linear-pattern.js';
import { type AnyAjv, formatTest, lacksFormat } from './ajv-internals.js';
import { keysOf, listingSteps, type SchemaMeter } from './cost.js';

const MAX_FORMATTED_LENGTH = 2048;
const STEPS = { format: 30, item: 20, value: 8, key: 30, longDivision: 600 };
/** The others have patterns that backtrack badly. */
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
/** OpenAPI's, which say how a value is stored or shown. */
const PLAIN_FORMATS = ['float', 'double', 'byte', 'binary', 'password'];
/** What `\s` stands for in JavaScript, and so in a schema. RE2's has only ASCII. */
const SPACES = String.raw`\t-\r\p{Z}\x{FEFF}`;
const OUTSIDE_A_CLASS: Partial<Record<string, string>> = { '\\s': `[${SPACES}]`, '\\S': `[^${SPACES}]` };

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
    const mend = /\(\?<?[=!]/.test(pattern)
      ? '; it has no look-ahead, so use allOf or not with several patterns'
      : '';
    throw new Error(`RE2 cannot take the pattern ${pattern}: ${describeError(error)}${mend}`, {
      cause: error,
    });
  }
}

function linearRegExp(meter: SchemaMeter): NonNullable<Options['code']>['regExp'] {
  // Ajv asks anew at each place where a pattern stands.
  const known = new Map<string, LinearPattern>();
  const compile = (pattern: string): { test: (text: string) => boolean; toString: () => string } => {
    const matches = known.get(pattern) ?? compilePattern(pattern);
    known.set(pattern, matches);
    return { test: (text) => matches(text, meter.work), toString: () => pattern };
  };
  return Object.assign(compile, { code: 're2js' });
}

function canonical(value: unknown, work: Work): string {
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

function areUnique(items: unknown[], work: Work): boolean {
  work.spend(items.length * STEPS.item);
  return new Set(items.map((item) => hashable(canonical(item, work)))).size === items.length;
}

/** The number as it is written: `digits` times ten to the `exponent`. */
function decimal(number: number): { digits: bigint; exponent: number } {
  const [, whole = '', fraction = '', exponent] = /^(-?\d+)\.?(\d*)e(.*)/.exec(number.toExponential()) ?? [];
  return { digits: BigInt(whole + fraction), exponent: Number(exponent) - fraction.length };
}

/** It divides decimals, since 21.7 / 0.1 in doubles is no whole number. */
function multipleTest(step: number, meter: SchemaMeter): (value: number) => boolean {
  const { digits, exponent } = decimal(step);
  const scale = Number(`1e${Math.max(0, -exponent)}`);
  const scaledStep = exponent < 0 ? Number(digits) : step;
  return (value) => {
    const scaled = Math.round(value * scale);
    // Within these, doubles are exact.
    if (Math.abs(scaled) < 1e15 && scale <= 1e22)
      return scaled / scale === value && scaled % scaledStep === 0;
    if (!Number.isFinite(value)) return false;
    if (remainder(value, step, meter.work) === 0) return true;
    meter.work.spend(STEPS.longDivision);
    const own = decimal(value);
    const power = (shift: number): bigint => 10n ** BigInt(Math.max(0, shift));
    return (own.digits * power(own.exponent - exponent)) % (digits * power(exponent - own.exponent)) === 0n;
  };
}

/** Ajv's own leave out what is not finite, and so let 1e999 past any maximum. */
function addNumberKeywords(ajv: AnyAjv, meter: SchemaMeter): void {
  const replace = (keyword: string, words: string, fits: (context: KeywordCxt) => Code): void => {
    ajv.removeKeyword(keyword).addKeyword({
      keyword,
      schemaType: 'number',
      error: { message: ({ schemaCode }) => str`must be ${words} ${schemaCode}` },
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
    for (const [name, least] of [
      [`int${bits}`, -(2 ** (bits - 1))],
      [`uint${bits}`, 0],
    ] as const) {
      const most = least + 2 ** bits - 1;
      ajv.addFormat(name, {
        type: 'number',
        validate: (value: number) => Number.isInteger(value) && value >= least && value <= most,
      });
    }
}

export interface Listener {
  /** Told what Ajv finds odd in the parts of a schema that are in use. */
  note(message: string): void;
  /** Told of a format that is not checked. It may throw. */
  unknownFormat(name: string): void;
}

/** `draft` is 7, 2019 or 2020. */
export function newAjv(draft: number, meter: SchemaMeter, listener: Listener): AnyAjv {
  const note = (message: unknown): void => {
    listener.note(String(message).replace('strict mode: ', ''));
  };
  const ajv = new (draft === 2020 ? Ajv2020 : draft === 2019 ? Ajv2019 : Ajv)({
    strictSchema: 'log',
    strictTypes: false,
    strictTuples: false,
    allowMatchingProperties: true,
    ownProperties: true,
    // Errors then name their schema and their value, which tell the closest branch.
    verbose: true,
    logger: { log: note, warn: note, error: note },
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
  // Its own compares each item with every other.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not repeat an item' },
    errors: false,
    validate: (isOn: boolean, items: unknown[]) => !isOn || areUnique(items, meter.work),
  });
  addNumberKeywords(ajv, meter);
  // It refuses the first, and resolves the second without knowing it as a keyword.
  ajv.removeKeyword('id').addKeyword('$anchor');
  meter.watch(ajv);
  return ajv;
}
