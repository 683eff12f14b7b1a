// The rules for strings, topics and filters. Each check is of the field that the walk has just stepped over.

import { isUtf8 } from 'node:buffer';
import { hexOf, quote } from '../wire/quote.js';
import { isLegalCode } from '../wire/reason-codes.js';
import type { Rule } from './clauses.js';
import type { Walk } from './field-reader.js';

const SLASH = 0x2f;
const MAX_MOSQUITTO_SLASHES = 200;
const Has = { oddByte: 1, wildcard: 2 };
const KINDS = Uint8Array.from({ length: 256 }, (_, byte) => {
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

/** These may be tokens, or begin where a password does. */
const NEVER_QUOTED = new Set(['user name', 'Authentication Method']);

/** The field's name and text, to follow the packet's name. */
function named({ buffer, fieldStart, offset }: Walk, what: string): string {
  return NEVER_QUOTED.has(what) ? `'s ${what}` : `'s ${what} ${quote(buffer.subarray(fieldStart, offset))}`;
}

function checkCharacters(walk: Walk, what: string): void {
  const { buffer, fieldStart, offset } = walk;
  const bytes = buffer.subarray(fieldStart, offset);
  if (!isUtf8(bytes)) walk.breaks('utf8', `${named(walk, what)} is not valid UTF-8`);
  const nul = bytes.indexOf(0);
  if (nul !== -1)
    walk.breaks(
      'nul',
      `${named(walk, what)} has U+0000, which no string may have`,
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
  const words = `${named(walk, what)} has ${name}, for which a broker may hang up, as Mosquitto does`;
  walk.breaks('controlCharacter', words, start, start + Buffer.byteLength(character));
}

function kindsIn(buffer: Buffer, start: number, end: number): number {
  let kinds = 0;
  for (let at = start; at < end; at++) kinds |= KINDS[buffer[at] ?? 0] ?? 0;
  return kinds;
}

/** Whether it is a topic that no rule here can object to. */
export function isPlainTopic(buffer: Buffer, start: number, end: number): boolean {
  return end > start && end - start <= MAX_MOSQUITTO_SLASHES && kindsIn(buffer, start, end) === 0;
}

/** Returns whether it has a wildcard. */
export function checkText(walk: Walk, what: string): boolean {
  const kinds = kindsIn(walk.buffer, walk.fieldStart, walk.offset);
  if (kinds & Has.oddByte) checkCharacters(walk, what);
  return (kinds & Has.wildcard) !== 0;
}

function checkLevels(walk: Walk, what: string): void {
  const { buffer, fieldStart, offset } = walk;
  if (offset - fieldStart <= MAX_MOSQUITTO_SLASHES || !walk.sender.isClient) return;
  let slashes = 0;
  for (let at = fieldStart; at < offset; at++) if (buffer[at] === SLASH) slashes++;
  if (slashes > MAX_MOSQUITTO_SLASHES)
    walk.breaks(
      'topicLevels',
      `${named(walk, what)} has ${slashes + 1} levels, and Mosquitto takes ${MAX_MOSQUITTO_SLASHES + 1}`,
    );
}

export function checkNotEmpty(walk: Walk, what: string, start = walk.fieldStart, end = walk.offset): void {
  if (start === end)
    walk.breaks('emptyTopic', `'s ${what} is empty, and must have a character at least`, start - 2, end);
}

export function checkTopic(walk: Walk, what: string, wildcardRule: Rule): void {
  if (checkText(walk, what)) {
    const { buffer, fieldStart, offset } = walk;
    const at = fieldStart + buffer.toString('latin1', fieldStart, offset).search(/[+#]/);
    const words = `${named(walk, what)} has the wildcard ${buffer.toString('latin1', at, at + 1)}, which only a filter may have`;
    walk.breaks(wildcardRule, words, at, at + 1);
  }
  checkLevels(walk, what);
}

/** Returns whether it is that of a shared subscription. */
export function checkFilter(walk: Walk): boolean {
  const { buffer, fieldStart, offset, sender, type } = walk;
  const what = 'filter';
  checkNotEmpty(walk, what);
  const hasWildcard = checkText(walk, what);
  checkLevels(walk, what);
  const filter = buffer.toString('latin1', fieldStart, offset);
  const breaksAt = (rule: Rule, pattern: RegExp, words: string): void => {
    const at = filter.search(pattern);
    if (at !== -1) walk.breaks(rule, `${named(walk, what)} ${words}`, fieldStart + at, fieldStart + at + 1);
  };
  if (hasWildcard) {
    breaksAt('multiLevelWildcard', /(?<=[^/])#|#./s, 'has a # that is not the whole of its last level');
    breaksAt('singleLevelWildcard', /(?<=[^/])\+|\+[^/]/, 'has a + that is not a whole level');
    if (type === 'subscribe' && !sender.terms.hasWildcards)
      breaksAt('wildcardsAvailable', /[+#]/, 'has a wildcard, and the CONNACK said that the broker has none');
  }

  if (filter === '$share') walk.breaks('bareShare', `${named(walk, what)} lacks a share name and a filter`);
  const [isShared, share = '', rest] = SHARE.exec(filter) ?? [];
  if (isShared === undefined) return false;
  if (share === '') walk.breaks('emptyShareName', `${named(walk, what)} has an empty share name`);
  if (/[+#]/.test(share)) walk.breaks('shareName', `${named(walk, what)} has a wildcard for its share name`);
  if (!rest) walk.breaks('shareWithoutFilter', `${named(walk, what)} has no filter after its share name`);
  if (type === 'subscribe' && !sender.terms.hasShares)
    walk.breaks(
      'sharesAvailable',
      `${named(walk, what)} is shared, and the CONNACK said that the broker shares none`,
    );
  return true;
}

/** Walks a reason code, and returns it. */
export function checkCode(walk: Walk, rule: Rule): number {
  const { type, version } = walk;
  const what = version === 5 ? 'reason code' : 'return code';
  const code = walk.uint8(what);
  if (!isLegalCode(type, code, version))
    walk.breaks(rule, `'s ${what} ${hexOf(code)} is none that it may have`);
  return code;
}
