import { distance } from 'fastest-levenshtein';
import { topicMatches } from '../../../api.js';

const MAX_LENGTH = 512;
/** Shorter words that differ in one letter, as `hall` and `ball` do, are often both meant. */
const LONG_WORD = 6;

/** Each is a slip, and a change to both texts that undoes it. */
const SLIPS: [advice: string, undo: (text: string) => string][] = [
  ['they differ in letter case', (text): string => text.toLowerCase()],
  ['one has a leading slash that the other lacks', (text): string => text.replace(/^\/+/, '')],
  ['one has a trailing slash that the other lacks', (text): string => text.replace(/(?<!\/)\/+$/, '')],
  ['one has a doubled slash', (text): string => text.replace(/\/{2,}/g, '/')],
  ['one has a stray space', (text): string => text.replace(/\s/g, '')],
];

/** What tells like topics apart: numbers, a last letter as in `phase_a`, and pairs such as `get` and `set`. */
const MARKS = /\d+|(?<=[-_. ])[a-z]$|^[gs]et(?![a-z])|(?<![a-z])[rt]x|(?:im|ex)port/gi;
/** As in `tempC` and `accelX`. */
const LAST_CAPITAL = /(?<=[a-z])[A-Z]$/;

/** One level of a name, prepared for many comparisons. */
interface Word {
  readonly text: string;
  /** The text without its marks, since a difference in those is no typo. */
  readonly stem: string;
  readonly isCode: boolean;
}

function wordOf(text: string): Word {
  const isCode = /\d/.test(text) && /^[\da-f:-]+$/i.test(text);
  return { text, stem: text.replace(LAST_CAPITAL, '').replace(MARKS, ''), isCode };
}

function areConfused(one: Word, other: Word): boolean {
  const [left, right] = [one.text, other.text];
  const shorter = Math.min(left.length, right.length);
  if (shorter < 3 || Math.abs(left.length - right.length) > 2) return false;
  if (one.stem === other.stem || (one.isCode && other.isCode)) return false;
  const edits = distance(left, right);
  const isSwap = edits === 2 && Array.from(left).sort().join() === Array.from(right).sort().join();
  return edits === 1 || isSwap || (edits === 2 && shorter >= 9);
}

export function isTypo(one: string, other: string): boolean {
  return areConfused(wordOf(one), wordOf(other));
}

/** A name with all slips undone. */
export type Outline = readonly Word[];

export function outlineOf(name: string): Outline {
  const plain = name.length > MAX_LENGTH ? '' : name.toLowerCase().replace(/\s|^\$/g, '');
  return plain.split('/').filter(Boolean).map(wordOf);
}

/** The quick look: false only where `nearMiss` finds nothing, or the topic has empty levels under a wildcard. */
export function mayNearlyMatch(filter: Outline, topic: Outline): boolean {
  let suspect = -1;
  let index = 0;
  for (; index < filter.length; index++) {
    const wanted = filter[index]?.text ?? '';
    const real = topic[index]?.text;
    if (wanted === real) continue;
    const isWild = wanted === '+' || wanted.includes('*');
    if (wanted === '#' || (isWild && index === filter.length - 1)) break;
    if (real === undefined || (!isWild && suspect >= 0)) return false;
    if (!isWild) suspect = index;
  }
  if (index === filter.length && topic.length > index) return false;
  const [typed, real] = [filter[suspect], topic[suspect]];
  return !typed || !real || areConfused(typed, real);
}

function typoIn(filter: string, topic: string, hasReceivers: boolean): string | undefined {
  const [wanted, levels] = [filter.split('/'), topic.split('/')];
  const index = wanted.findIndex((level, at) => level !== '+' && level !== levels[at]);
  const [typed, real] = [wanted[index], levels[index]];
  if (typed === undefined || real === undefined || !topicMatches(wanted.with(index, real).join('/'), topic))
    return undefined;
  if (hasReceivers && typed.length === real.length && real.length < LONG_WORD && distance(typed, real) === 1)
    return undefined;
  return isTypo(typed, real) ? `"${typed}" is not "${real}"` : undefined;
}

/** Those that nobody writes on purpose. */
export function plainSlip(filter: string, topic: string): string | undefined {
  if (
    filter.includes('*') &&
    // The look-behinds keep a long level from being tried at each of its characters.
    topicMatches(filter.replace(/(?<![^/])[^/]*\*$/, '#').replace(/(?<![^/])[^/*]*\*[^/]*/g, '+'), topic)
  )
    return '* is no wildcard in MQTT: + stands for one level, and # for all that follow';
  return SLIPS.find(([, undo]) => topicMatches(undo(filter), undo(topic)))?.[0];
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
 * Why a filter that does not match a topic looks as if it was meant to, or undefined if it does not. Where the topic
 * has receivers, what may well be on purpose does not count.
 */
export function nearMiss(filter: string, topic: string, hasReceivers = false): string | undefined {
  if (filter.length > MAX_LENGTH || topic.length > MAX_LENGTH || topicMatches(filter, topic))
    return undefined;
  const narrow = hasReceivers ? undefined : narrowWildcard(filter, topic);
  return narrow ?? plainSlip(filter, topic) ?? typoIn(filter, topic, hasReceivers);
}
