import { isUtf8 } from 'node:buffer';
import { spendOnJson } from './json-steps.js';
import { type PlainValue, plainValue } from './plain-value.js';
import type { Work } from './work.js';

const LONG_DIGITS = /(?<![\d.])\d{16}/;
const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
const STEPS = { string: 12, longNumber: 100 };

export function decodeText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new Error('it is not UTF-8');
  return bytes.toString();
}

/** Valid JSON, with each whole number that a double cannot hold replaced by `spell`'s JSON for its digits. */
export function withLongNumbers(json: string, work: Work, spell: (digits: string) => string): string {
  if (!LONG_DIGITS.test(json)) return json;
  return json.replace(STRING_OR_LONG_NUMBER, (token) => {
    const isString = token.startsWith('"');
    work.spend(isString ? STEPS.string : STEPS.longNumber);
    return isString || Number.isSafeInteger(Number(token)) ? token : spell(token);
  });
}

export function decodeJson(bytes: Buffer, work: Work): PlainValue {
  const text = decodeText(bytes).replace(/^\uFEFF/, '');
  const parse = (json: string): unknown => {
    spendOnJson(bytes, work);
    return JSON.parse(json);
  };
  const value = parse(text);
  const exact = withLongNumbers(text, work, (digits) => `"${digits}"`);
  return plainValue(exact === text ? value : parse(exact), work);
}
