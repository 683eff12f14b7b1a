import { distance } from 'fastest-levenshtein';
import { topicMatches } from '../../api.js';

const MAX_LENGTH = 512;

/** Each is a slip, and a change to both texts that undoes it. */
const SLIPS: [advice: string, undo: (text: string) => string][] = [
  ['they differ in letter case', (text): string => text.toLowerCase()],
  ['one has a leading slash that the other lacks', (text): string => text.replace(/^\/+/, '')],
  ['one has a trailing slash that the other lacks', (text): string => text.replace(/(?<!\/)\/+$/, '')],
  ['one has a doubled slash', (text): string => text.replace(/\/{2,}/g, '/')],
  ['one has a stray space', (text): string => text.replace(/\s/g, '')],
];

/** Numbers and single letters tell like devices apart, so a difference in those is no typo. */
export function isTypo(one: string, other: string): boolean {
  const stem = (level: string): string => level.replace(/\d+|(?<=[-_. ])[a-z]$/gi, '');
  const shorter = Math.min(one.length, other.length);
  if (shorter < 3 || Math.abs(one.length - other.length) > 2 || stem(one) === stem(other)) return false;
  if ([one, other].every((level) => /\d/.test(level) && /^[\da-f:-]+$/i.test(level))) return false;
  const edits = distance(one, other);
  const isSwap = edits === 2 && Array.from(one).sort().join() === Array.from(other).sort().join();
  return edits === 1 || isSwap || (edits === 2 && shorter >= 9);
}

function typoIn(filter: string, topic: string): string | undefined {
  const [wanted, levels] = [filter.split('/'), topic.split('/')];
  const index = wanted.findIndex((level, at) => level !== '+' && level !== levels[at]);
  const [typed, real] = [wanted[index], levels[index]];
  if (typed === undefined || real === undefined || !topicMatches(wanted.with(index, real).join('/'), topic))
    return undefined;
  return isTypo(typed, real) ? `"${typed}" is not "${real}"` : undefined;
}

function isOutOfQuestion(filter: string, topic: string): boolean {
  return filter.length > MAX_LENGTH || topic.length > MAX_LENGTH || topicMatches(filter, topic);
}

/** The near misses that nobody writes on purpose, so that they count even if the topic has other receivers. */
export function plainSlip(filter: string, topic: string): string | undefined {
  if (isOutOfQuestion(filter, topic)) return undefined;
  if (
    filter.includes('*') &&
    // The look-behinds keep a long level from being tried at each of its characters.
    topicMatches(filter.replace(/(?<![^/])[^/]*\*$/, '#').replace(/(?<![^/])[^/*]*\*[^/]*/g, '+'), topic)
  )
    return '* is no wildcard in MQTT: + stands for one level, and # for all that follow';
  return SLIPS.find(([, undo]) => topicMatches(undo(filter), undo(topic)))?.[0];
}

/** Why a filter that does not match a topic looks as if it was meant to, or undefined if it does not. */
export function nearMiss(filter: string, topic: string): string | undefined {
  if (isOutOfQuestion(filter, topic)) return undefined;
  if (topic.startsWith('$') && /^[+#]/.test(filter) && topicMatches(filter, topic.slice(1)))
    return 'a wildcard in the first level does not match a topic that starts with $';
  if (
    filter.endsWith('+') &&
    topicMatches(`${filter.slice(0, -1)}#`, topic) &&
    topic.split('/').length > filter.split('/').length &&
    !topic.endsWith('/')
  )
    return '+ stands for one level only, and # for all that follow';
  return plainSlip(filter, topic) ?? typoIn(filter, topic);
}
