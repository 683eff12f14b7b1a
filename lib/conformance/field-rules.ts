// The rules for single fields: strings, topics, filters and reason codes. The string, topic and filter checks apply
// to the field that the reader has just read.

import { isUtf8 } from 'node:buffer';
import { hexOf, quote } from '../wire/quote.js';
import { isLegalCode } from '../wire/reason-codes.js';
import type { Rule } from './clauses.js';
import type { FieldReader } from './field-reader.js';

const SLASH = 0x2f;
const MAX_MOSQUITTO_SLASHES = 200;
/** Bit flags that classify a byte. `oddByte` is anything but printable ASCII. */
const Has = { oddByte: 1, wildcard: 2 };
const BYTE_KINDS = Uint8Array.from({ length: 256 }, (_, byte) => {
  if (byte < 0x20 || byte >= 0x7f) return Has.oddByte;
  return '+#'.includes(String.fromCharCode(byte)) ? Has.wildcard : 0;
});
const UNWANTED = /[\p{Cc}\p{Noncharacter_Code_Point}]/u;
const NAMES: Partial<Record<string, string>> = {
  '\t': 'a tab',
  '\n': 'a line feed',
  '\r': 'a carriage return',
};
const SHARE = /^\$share\/([^/]*)(?:\/(.*))?$/s;

/** These fields are never quoted in a message, because they may hold a token or the start of a password. */
const NEVER_QUOTED = new Set(['user name', 'Authentication Method']);

/** The part of a message that follows the packet's name, such as `'s topic "a/b"`. */
function describeField({ buffer, fieldStart, offset }: FieldReader, what: string): string {
  return NEVER_QUOTED.has(what) ? `'s ${what}` : `'s ${what} ${quote(buffer.subarray(fieldStart, offset))}`;
}

function checkCharacters(reader: FieldReader, what: string): void {
  const { buffer, fieldStart, offset } = reader;
  const bytes = buffer.subarray(fieldStart, offset);
  if (!isUtf8(bytes)) reader.violation('utf8', `${describeField(reader, what)} is not valid UTF-8`);
  const nul = bytes.indexOf(0);
  if (nul !== -1)
    reader.violation(
      'nul',
      `${describeField(reader, what)} has U+0000, which no string may have`,
      fieldStart + nul,
      fieldStart + nul + 1,
    );
  const match = UNWANTED.exec(bytes.toString());
  if (!match) return;
  const [character] = match;
  const code = character.codePointAt(0) ?? 0;
  const name =
    NAMES[character] ??
    `the ${code < 0x100 ? 'control character' : 'non-character'} U+${code.toString(16).toUpperCase().padStart(4, '0')}`;
  const start = fieldStart + bytes.indexOf(character);
  const message = `${describeField(reader, what)} has ${name}, for which a broker may hang up, as Mosquitto does`;
  reader.violation('controlCharacter', message, start, start + Buffer.byteLength(character));
}

function kindsIn(buffer: Buffer, start: number, end: number): number {
  let kinds = 0;
  for (let at = start; at < end; at++) kinds |= BYTE_KINDS[buffer[at] ?? 0] ?? 0;
  return kinds;
}

/** Whether the topic is short, printable ASCII with no wildcard, and so passes every rule in this file. */
export function isPlainTopic(buffer: Buffer, start: number, end: number): boolean {
  return end > start && end - start <= MAX_MOSQUITTO_SLASHES && kindsIn(buffer, start, end) === 0;
}

/** Checks a string's characters. Returns whether it contains a wildcard. */
export function checkText(reader: FieldReader, what: string): boolean {
  const kinds = kindsIn(reader.buffer, reader.fieldStart, reader.offset);
  if (kinds & Has.oddByte) checkCharacters(reader, what);
  return (kinds & Has.wildcard) !== 0;
}

function checkLevels(reader: FieldReader, what: string): void {
  const { buffer, fieldStart, offset } = reader;
  if (offset - fieldStart <= MAX_MOSQUITTO_SLASHES || !reader.sender.isClient) return;
  let slashes = 0;
  for (let at = fieldStart; at < offset; at++) if (buffer[at] === SLASH) slashes++;
  if (slashes > MAX_MOSQUITTO_SLASHES)
    reader.violation(
      'topicLevels',
      `${describeField(reader, what)} has ${slashes + 1} levels, but Mosquitto allows at most ${MAX_MOSQUITTO_SLASHES + 1}`,
    );
}

export function checkNotEmpty(
  reader: FieldReader,
  what: string,
  start = reader.fieldStart,
  end = reader.offset,
): void {
  if (start === end)
    reader.violation(
      'emptyTopic',
      `'s ${what} is empty, but must have at least one character`,
      start - 2,
      end,
    );
}

export function checkTopic(reader: FieldReader, what: string, wildcardRule: Rule): void {
  if (checkText(reader, what)) {
    const { buffer, fieldStart, offset } = reader;
    const at = fieldStart + buffer.toString('latin1', fieldStart, offset).search(/[+#]/);
    const message = `${describeField(reader, what)} has the wildcard ${buffer.toString('latin1', at, at + 1)}, which only a filter may have`;
    reader.violation(wildcardRule, message, at, at + 1);
  }
  checkLevels(reader, what);
}

/** Checks a topic filter. Returns whether it is a shared subscription. */
export function checkFilter(reader: FieldReader): boolean {
  const { buffer, fieldStart, offset, sender, type } = reader;
  const what = 'filter';
  checkNotEmpty(reader, what);
  const hasWildcard = checkText(reader, what);
  checkLevels(reader, what);
  const filter = buffer.toString('latin1', fieldStart, offset);
  const reportMatch = (rule: Rule, pattern: RegExp, message: string): void => {
    const at = filter.search(pattern);
    if (at !== -1)
      reader.violation(
        rule,
        `${describeField(reader, what)} ${message}`,
        fieldStart + at,
        fieldStart + at + 1,
      );
  };
  if (hasWildcard) {
    reportMatch('multiLevelWildcard', /(?<=[^/])#|#./s, 'has a # that is not the whole of its last level');
    reportMatch('singleLevelWildcard', /(?<=[^/])\+|\+[^/]/, 'has a + that is not a whole level');
    if (type === 'subscribe' && !sender.limits.hasWildcards)
      reportMatch(
        'wildcardsAvailable',
        /[+#]/,
        'has a wildcard, but the CONNACK said that wildcard subscriptions are not available',
      );
  }

  if (filter === '$share')
    reader.violation('bareShare', `${describeField(reader, what)} lacks a share name and a filter`);
  const [isShared, share = '', rest] = SHARE.exec(filter) ?? [];
  if (isShared === undefined) return false;
  if (share === '')
    reader.violation('emptyShareName', `${describeField(reader, what)} has an empty share name`);
  if (/[+#]/.test(share))
    reader.violation('shareName', `${describeField(reader, what)} has a wildcard for its share name`);
  if (!rest)
    reader.violation(
      'shareWithoutFilter',
      `${describeField(reader, what)} has no filter after its share name`,
    );
  if (type === 'subscribe' && !sender.limits.hasShares)
    reader.violation(
      'sharesAvailable',
      `${describeField(reader, what)} is shared, but the CONNACK said that shared subscriptions are not available`,
    );
  return true;
}

/** Reads, checks and returns a reason code. */
export function checkCode(reader: FieldReader, rule: Rule): number {
  const { type, version } = reader;
  const what = version === 5 ? 'reason code' : 'return code';
  const code = reader.uint8(what);
  if (!isLegalCode(type, code, version))
    reader.violation(rule, `'s ${what} ${hexOf(code)} is not valid for this packet type`);
  return code;
}
