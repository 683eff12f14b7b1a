import { isUtf8 } from 'node:buffer';
import { measureJson } from './json-steps.js';
import { type PlainValue, plainValue } from './plain-value.js';
import type { CostMeter } from './cost-meter.js';

const LONG_DIGITS = /(?<![\d.])\d{16}/;
const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
const STEPS = { string: 12, longNumber: 100 };

export function decodeText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new Error('it is not UTF-8');
  return bytes.toString();
}

/** Takes valid JSON, and quotes each integer that a double cannot hold exactly, so that parsing does not round it. */
function quoteLongIntegers(json: string, work: CostMeter): string {
  if (!LONG_DIGITS.test(json)) return json;
  return json.replace(STRING_OR_LONG_NUMBER, (token) => {
    const isString = token.startsWith('"');
    work.spend(isString ? STEPS.string : STEPS.longNumber);
    return isString || Number.isSafeInteger(Number(token)) ? token : `"${token}"`;
  });
}

export function decodeJson(bytes: Buffer, work: CostMeter): PlainValue {
  const text = decodeText(bytes).replace(/^\uFEFF/, '');
  const parse = (json: string): unknown => {
    work.spend(measureJson(bytes).steps);
    return JSON.parse(json);
  };
  const value = parse(text);
  const exact = quoteLongIntegers(text, work);
  return plainValue(exact === text ? value : parse(exact), work);
}
