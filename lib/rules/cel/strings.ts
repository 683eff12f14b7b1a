// CEL's functions on strings and bytes, including its string and encoder extensions. overloads.ts explains the
// signatures. CEL indexes a string by code point and JavaScript by UTF-16 code unit, so indexes are converted.

import type { CostMeter } from '../../payload/cost-meter.js';
import { readJson } from './json-reader.js';
import type { Functions } from './overloads.js';
import { format } from './string-format.js';
import { bufferOf, fail, keyOf, type List, type Numeric, type Value } from './values.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { part: 3, joined: 6, match: 30, codePoint: 8, bytes: 40, number: 25 };
const SURROGATE = /[\uD800-\uDFFF]/;
const SPACE = /\p{White_Space}/u;
const NOT_ASCII = /[^\0-\x7f]/;
const QUOTED = { from: '\x07\b\f\n\r\t\v\\"', to: 'abfnrtv\\"' };

/** Whether each code point is a single code unit, so that indexes need no conversion. */
function hasNoSurrogates(text: string, work: CostMeter): boolean {
  work.spend(text.length >> 3);
  return !SURROGATE.test(text);
}

function widthAt(text: string, unit: number): number {
  return (text.codePointAt(unit) ?? 0) > 0xffff ? 2 : 1;
}

function sizeOf(text: string, work: CostMeter): bigint {
  if (hasNoSurrogates(text, work)) return BigInt(text.length);
  work.spend(text.length);
  let size = 0;
  for (let unit = 0; unit < text.length; unit += widthAt(text, unit)) size++;
  return BigInt(size);
}

/** Converts a code point index to a code unit index. The index just past the last character is valid too. */
function codeUnitIndex(text: string, index: bigint, work: CostMeter): number {
  let unit = Number(index);
  if (unit > 0 && unit <= text.length && !hasNoSurrogates(text.slice(0, unit), work)) {
    work.spend(unit);
    let remaining = unit;
    for (unit = 0; remaining > 0; remaining--) unit += widthAt(text, unit);
  }
  return unit < 0 || unit > text.length ? fail(`the index ${index} is out of range`) : unit;
}

function substring(text: string, start: bigint, end: bigint, work: CostMeter): string {
  if (end < start) fail(`the index ${end} is out of range`);
  return text.slice(codeUnitIndex(text, start, work), codeUnitIndex(text, end, work));
}

/** Charges for the worst case of searching `text`, in which `part` is compared at every index. Returns `text`. */
function chargeSearch(text: string, part: string, work: CostMeter): string {
  work.spend(Math.ceil(text.length * (0.75 + part.length / 32)));
  return text;
}

function searchOverloads(name: 'indexOf' | 'lastIndexOf'): Functions {
  const find = (text: string, part: string, from: number | undefined, work: CostMeter): bigint => {
    const unit = chargeSearch(text, part, work)[name](part, from);
    return unit === -1 ? -1n : sizeOf(text.slice(0, unit), work);
  };
  return {
    [`string.${name}(string): int!`]: (text: string, part: string, work: CostMeter) =>
      find(text, part, undefined, work),
    [`string.${name}(string, int): int!`]: (text: string, part: string, from: bigint, work: CostMeter) =>
      find(text, part, codeUnitIndex(text, from, work), work),
  };
}

function codePoints(text: string, work: CostMeter): string[] {
  const isQuick = hasNoSurrogates(text, work);
  work.spend(text.length * (isQuick ? STEPS.part : STEPS.codePoint));
  return isQuick ? text.split('') : Array.from(text);
}

/** Splits into at most `limit` parts, or without a limit if it is negative. */
function split(text: string, separator: string, limit: bigint, work: CostMeter): string[] {
  if (limit === 0n) return [];
  const parts =
    separator === '' ? codePoints(text, work) : chargeSearch(text, separator, work).split(separator);
  if (separator !== '') work.spend(parts.length * STEPS.part);
  if (limit > 0n && parts.length > limit) parts.push(join(parts.splice(Number(limit) - 1), separator, work));
  return parts;
}

function join(parts: List, separator: string, work: CostMeter): string {
  for (const part of parts)
    work.spend(
      STEPS.joined +
        separator.length +
        (typeof part === 'string' ? part : fail('join takes only text')).length,
    );
  return (parts as string[]).join(separator);
}

function replace(text: string, old: string, replacement: string, limit: bigint, work: CostMeter): string {
  if (old !== '') return join(split(text, old, limit < 0n ? limit : limit + 1n, work), replacement, work);
  const parts = ['', ...codePoints(text, work), ''];
  if (limit >= 0n && limit < parts.length) parts.push(parts.splice(Number(limit)).join(''));
  return join(parts, replacement, work);
}

function trim(text: string, work: CostMeter): string {
  const isSpace = (unit: number): boolean => {
    work.spend(STEPS.joined);
    return SPACE.test(text.charAt(unit));
  };
  let start = 0;
  let end = text.length;
  while (isSpace(start)) start++;
  while (end > start && isSpace(end - 1)) end--;
  return text.slice(start, end);
}

/** Replaces each match of `pattern`, and charges for each as it is found. */
function replaceMatches(
  text: string,
  pattern: RegExp,
  change: (match: string) => string,
  work: CostMeter,
): string {
  return text.replace(pattern, (match) => {
    work.spend(STEPS.match);
    return change(match);
  });
}

/** Builds `lowerAscii` or `upperAscii`, which must leave other letters unchanged. */
function asciiCase(letters: RegExp, change: (text: string) => string): Functions[string] {
  return (text: string, work: CostMeter) =>
    NOT_ASCII.test(text) ? replaceMatches(text, letters, change, work) : change(text);
}

function quote(text: string, work: CostMeter): string {
  const escape = (character: string): string => {
    const position = QUOTED.from.indexOf(character);
    return position === -1 ? character : `\\${QUOTED.to.charAt(position)}`;
  };
  return `"${replaceMatches(text.toWellFormed(), /[\p{Cc}\\"]/gu, escape, work)}"`;
}

function encoded(encoding: BufferEncoding): Functions[string] {
  return (bytes: Uint8Array, work: CostMeter) => {
    work.spend(STEPS.bytes);
    return bufferOf(bytes).toString(encoding);
  };
}

function decoded(text: string, encoding: BufferEncoding, work: CostMeter): Uint8Array {
  work.spend(STEPS.bytes);
  return Buffer.from(text, encoding);
}

function parseBool(text: string): boolean {
  if (/^(?:1|t|true|TRUE|True)$/.test(text)) return true;
  return /^(?:0|f|false|FALSE|False)$/.test(text) ? false : fail('the text is neither true nor false');
}

function jsonIn(bytes: Uint8Array, work: CostMeter): Value {
  work.spend(STEPS.bytes);
  const value = readJson(bufferOf(bytes).toString(), work);
  return value === undefined ? fail('the bytes are not JSON') : value;
}

export const STRINGS: Functions = {
  '+(string, string): string': (left: string, right: string) => left + right,
  'size(string): int!': sizeOf,
  'string.size(): int!': sizeOf,
  'string(string): string!': (text: string) => text,
  'string(bool): string': (value: boolean) => String(value),
  'string(number): string': (value: Numeric, work: CostMeter) => {
    if (!Number.isSafeInteger(value)) work.spend(STEPS.number);
    return value === Infinity ? '+Inf' : value === -Infinity ? '-Inf' : (keyOf(value) ?? '');
  },
  'string(bytes): string': encoded('utf8'),
  'bool(bool): bool': (value: boolean) => value,
  'bool(string): bool': parseBool,

  'string.contains(string): bool!': (text: string, part: string, work: CostMeter) =>
    chargeSearch(text, part, work).includes(part),
  'string.startsWith(string): bool!': (text: string, part: string, work: CostMeter) => {
    work.spend(part.length);
    return text.startsWith(part);
  },
  'string.endsWith(string): bool!': (text: string, part: string, work: CostMeter) => {
    work.spend(part.length);
    return text.endsWith(part);
  },
  ...searchOverloads('indexOf'),
  ...searchOverloads('lastIndexOf'),
  'string.charAt(int): string!': (text: string, index: bigint, work: CostMeter) => {
    const unit = codeUnitIndex(text, index, work);
    return text.slice(unit, unit + widthAt(text, unit));
  },
  'string.substring(int): string!': (text: string, start: bigint, work: CostMeter) =>
    text.slice(codeUnitIndex(text, start, work)),
  'string.substring(int, int): string!': substring,
  'string.split(string): list!': (text: string, separator: string, work: CostMeter) =>
    split(text, separator, -1n, work),
  'string.split(string, int): list!': split,
  'list.join(): string!': (parts: List, work: CostMeter) => join(parts, '', work),
  'list.join(string): string!': join,
  'string.replace(string, string): string!': (
    text: string,
    old: string,
    replacement: string,
    work: CostMeter,
  ) => replace(text, old, replacement, -1n, work),
  'string.replace(string, string, int): string!': replace,
  'string.lowerAscii(): string': asciiCase(/[A-Z]+/g, (text) => text.toLowerCase()),
  'string.upperAscii(): string': asciiCase(/[a-z]+/g, (text) => text.toUpperCase()),
  'string.trim(): string!': trim,
  'string.reverse(): string': (text: string, work: CostMeter) => codePoints(text, work).reverse().join(''),
  'string.format(list): string': format,
  'strings.quote(string): string': quote,

  'bytes(bytes): bytes!': (bytes: Uint8Array) => bytes,
  'bytes(string): bytes': (text: string, work: CostMeter) => decoded(text, 'utf8', work),
  '+(bytes, bytes): bytes': (left: Uint8Array, right: Uint8Array, work: CostMeter) => {
    work.spend(STEPS.bytes);
    return Buffer.concat([left, right]);
  },
  'size(bytes): int!': ({ length }: Uint8Array) => BigInt(length),
  'bytes.size(): int!': ({ length }: Uint8Array) => BigInt(length),
  'bytes.at(int): int!': (bytes: Uint8Array, index: bigint) =>
    BigInt(bytes[Number(index)] ?? fail(`the index ${index} is out of range`)),
  'bytes.string(): string': encoded('utf8'),
  'bytes.hex(): string': encoded('hex'),
  'bytes.base64(): string': encoded('base64'),
  'bytes.json(): dyn': jsonIn,
  'base64.encode(bytes): string': encoded('base64'),
  'base64.decode(string): bytes': (text: string, work: CostMeter) =>
    /^[A-Za-z\d+/]*={0,2}$/.test(text) && text.length % 4 !== 1
      ? decoded(text, 'base64', work)
      : fail('the text is not base64'),
};
