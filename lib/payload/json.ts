import { isUtf8 } from 'node:buffer';
import { type PlainValue, plainValue } from './plain-value.js';

const LONG_DIGITS = /\d{16}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

export function decodeText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new Error('it is not UTF-8');
  return bytes.toString();
}

/** Valid JSON, with each whole number that a double cannot hold replaced by `spell`'s JSON for its digits. */
export function withLongNumbers(json: string, spell: (digits: string) => string): string {
  if (!LONG_DIGITS.test(json)) return json;
  return json.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? spell(token) : token,
  );
}

export function decodeJson(bytes: Buffer): PlainValue {
  const text = decodeText(bytes).replace(/^\uFEFF/, '');
  const value: unknown = JSON.parse(text);
  const exact = withLongNumbers(text, (digits) => `"${digits}"`);
  return plainValue(exact === text ? value : JSON.parse(exact));
}
