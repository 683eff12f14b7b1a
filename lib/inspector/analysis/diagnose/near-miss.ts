// Detects a "near miss": a topic filter that does not match a topic, but was probably meant to.

import { distance } from 'fastest-levenshtein';
import { topicMatches } from '../../../api.js';

const MAX_LENGTH = 512;
/** Trying each level in turn takes quadratic time, so deeper names are not compared that way. */
const MAX_LEVELS = 12;
/** Below this length, two words that differ in one letter, such as `hall` and `ball`, are often both intended. */
const LONG_WORD = 6;

/**
 * Common mistakes. Each has a description, and a function that removes that difference from a filter or a
 * topic.
 */
const COMMON_MISTAKES: [description: string, undo: (text: string) => string][] = [
  ['they differ in letter case', (text): string => text.toLowerCase()],
  ['one has a leading slash that the other lacks', (text): string => text.replace(/^\/+/, '')],
  ['one has a trailing slash that the other lacks', (text): string => text.replace(/(?<!\/)\/+$/, '')],
  ['one has a doubled slash', (text): string => text.replace(/\/{2,}/g, '/')],
  ['one has a stray space', (text): string => text.replace(/\s/g, '')],
];

/**
 * The parts in which similar topics differ on purpose: numbers, a final letter as in `phase_a`, and pairs
 * such as `get` and `set`.
 */
const VARIANT_PARTS = /\d+|(?<=[-_. ])[a-z]$|^[gs]et(?![a-z])|(?<![a-z])[rt]x|(?:im|ex)port/gi;
/** A final capital also differs on purpose, as in `tempC` and `accelX`. */
const LAST_CAPITAL = /(?<=[a-z])[A-Z]$/;

/** One level of a topic or filter, preprocessed so that it can be compared many times. */
interface Level {
  readonly text: string;
  /**
   * The text without the parts that differ on purpose. Two levels with the same stem are not typos of each
   * other.
   */
  readonly stem: string;
  /** Whether it looks like a hexadecimal id, such as a serial number or a MAC address. */
  readonly isHexId: boolean;
}

function parseLevel(text: string): Level {
  const isHexId = /\d/.test(text) && /^[\da-f:-]+$/i.test(text);
  return { text, stem: text.replace(LAST_CAPITAL, '').replace(VARIANT_PARTS, ''), isHexId };
}

/** Whether two levels differ by one edit, by swapped letters or, if they are long, by two edits. */
function differByTypo(a: Level, b: Level): boolean {
  const left = a.text;
  const right = b.text;
  const shorter = Math.min(left.length, right.length);
  if (shorter < 3 || Math.abs(left.length - right.length) > 2) return false;
  if (a.stem === b.stem || (a.isHexId && b.isHexId)) return false;
  const edits = distance(left, right);
  const isSwap = edits === 2 && Array.from(left).sort().join() === Array.from(right).sort().join();
  return edits === 1 || isSwap || (edits === 2 && shorter >= 9);
}

export function isTypo(a: string, b: string): boolean {
  return differByTypo(parseLevel(a), parseLevel(b));
}

/** The levels of a topic or filter, ignoring letter case, whitespace, empty levels and a leading `$`. */
export type NormalizedName = readonly Level[];

export function normalizeName(name: string): NormalizedName {
  const plain = name.length > MAX_LENGTH ? '' : name.toLowerCase().replace(/\s|^\$/g, '');
  return plain.split('/').filter(Boolean).map(parseLevel);
}

/**
 * A cheap test to run before `nearMiss`. If it returns false, `nearMiss` would find nothing either, except
 * when a wildcard matches an empty level of the topic.
 */
export function mayNearlyMatch(filter: NormalizedName, topic: NormalizedName): boolean {
  // The index of the one level that may differ.
  let suspect = -1;
  let index = 0;
  for (; index < filter.length; index++) {
    const wanted = filter[index]?.text ?? '';
    const actual = topic[index]?.text;
    if (wanted === actual) continue;
    const isWild = wanted === '+' || wanted.includes('*');
    if (wanted === '#' || (isWild && index === filter.length - 1)) break;
    if (actual === undefined || (!isWild && suspect >= 0)) return false;
    if (!isWild) suspect = index;
  }
  if (index === filter.length && topic.length > index) return false;
  const typed = filter[suspect];
  const actual = topic[suspect];
  return !typed || !actual || differByTypo(typed, actual);
}

/** Returns the filter's level and the topic's, if correcting that one level would make the filter match. */
function soleDifference(filter: string, topic: string): [typed: string, actual: string] | undefined {
  const wanted = filter.split('/');
  const levels = topic.split('/');
  const index = wanted.findIndex((level, at) => level !== '+' && level !== levels[at]);
  const typed = wanted[index];
  const actual = levels[index];
  if (typed === undefined || actual === undefined) return undefined;
  return topicMatches(wanted.with(index, actual).join('/'), topic) ? [typed, actual] : undefined;
}

/** Describes a typo in one level. */
function typoIn(filter: string, topic: string, hasReceivers: boolean): string | undefined {
  const [typed, actual] = soleDifference(filter, topic) ?? [];
  if (typed === undefined || actual === undefined) return undefined;
  if (
    hasReceivers &&
    typed.length === actual.length &&
    actual.length < LONG_WORD &&
    distance(typed, actual) === 1
  )
    return undefined;
  return isTypo(typed, actual) ? `"${typed}" is not "${actual}"` : undefined;
}

/** Describes a mistake that is never intentional: `*` as a wildcard, or one of the common mistakes above. */
export function obviousMistake(filter: string, topic: string): string | undefined {
  if (
    filter.includes('*') &&
    // The lookbehinds anchor each match at the start of a level, which avoids quadratic time on a long level.
    topicMatches(filter.replace(/(?<![^/])[^/]*\*$/, '#').replace(/(?<![^/])[^/*]*\*[^/]*/g, '+'), topic)
  )
    return '* is not a wildcard in MQTT: + stands for one level, and # for all that follow';
  return COMMON_MISTAKES.find(([, undo]) => topicMatches(undo(filter), undo(topic)))?.[0];
}

function narrowWildcard(filter: string, topic: string): string | undefined {
  if (topic.startsWith('$') && /^[+#]/.test(filter) && topicMatches(filter, topic.slice(1)))
    return 'a wildcard in the first level does not match a topic that starts with $';
  const isDeeper =
    filter.endsWith('+') && !topic.endsWith('/') && topic.split('/').length > filter.split('/').length;
  return isDeeper && topicMatches(`${filter.slice(0, -1)}#`, topic)
    ? '+ stands for one level only, and # for all that follow'
    : undefined;
}

/**
 * Describes the likely mistake if the filter almost matches the topic, and otherwise returns undefined. If
 * the topic has other receivers, differences that may be intentional are ignored.
 */
export function nearMiss(filter: string, topic: string, hasReceivers = false): string | undefined {
  if (filter.length > MAX_LENGTH || topic.length > MAX_LENGTH || topicMatches(filter, topic))
    return undefined;
  const narrow = hasReceivers ? undefined : narrowWildcard(filter, topic);
  return narrow ?? obviousMistake(filter, topic) ?? typoIn(filter, topic, hasReceivers);
}

/** Describes a level that only `longer` has, if the two names are otherwise alike. */
function extraLevel(longer: readonly string[], matches: (rest: string) => boolean): string | undefined {
  const isLiteral = (level: string): boolean => level !== '+' && level !== '#';
  return longer.find((level, index) => {
    const rest = longer.toSpliced(index, 1);
    return isLiteral(level) && rest.some(isLiteral) && matches(rest.join('/'));
  });
}

/**
 * Describes how a filter misses a topic by one whole level, or by the end of one level. Such pairs are often both in
 * use, as `lamp` and `lamp/set` are, so ask only about a filter that has had nothing and a message that reached nobody.
 */
export function missByPart(filter: string, topic: string): string | undefined {
  if (filter.length > MAX_LENGTH || topic.length > MAX_LENGTH || topicMatches(filter, topic))
    return undefined;
  const wanted = filter.split('/');
  const levels = topic.split('/');
  if (Math.max(wanted.length, levels.length) > MAX_LEVELS) return undefined;
  const inFilter = extraLevel(wanted, (rest) => topicMatches(rest, topic));
  if (inFilter !== undefined) return `only the filter has the level "${inFilter}"`;
  const inTopic = extraLevel(levels, (rest) => topicMatches(filter, rest));
  if (inTopic !== undefined) return `only the topic has the level "${inTopic}"`;
  const [typed, actual] = soleDifference(filter, topic) ?? [];
  if (typed === undefined || actual === undefined || parseLevel(typed).stem === parseLevel(actual).stem)
    return undefined;
  const [shorter, longer] = typed.length < actual.length ? [typed, actual] : [actual, typed];
  return shorter.length >= 2 && longer.startsWith(shorter) ? `"${typed}" is not "${actual}"` : undefined;
}
