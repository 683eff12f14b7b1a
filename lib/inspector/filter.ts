// Which packets someone wants to see: in the API, on the page, in `tail`, and of a capture.

import { isValidFilter, splitShare, topicMatches } from '../api.js';
import type { PlainValue } from '../payload/plain-value.js';
import { matchesClientId } from '../support/client-pattern.js';
import type { Decodings } from './record/decodings.js';
import { decodeBriefly } from './record/describe.js';
import type { Entry, EntryFilter } from './record/history.js';
import { filtersOf, payloadBytes } from './record/kept-packet.js';
import type { ConnectionEvent } from './schema.js';
import type { Query } from './serve/query.js';
import { Refusal } from './serve/replies.js';
import { OUTCOMES, PACKET_TYPES } from '../packet-names.js';

type TextTest = (text: string | undefined) => boolean;

export interface Filter {
  /** Cheap enough for the relay's path. */
  readonly quick: EntryFilter;
  /** What needs a decode, if anything does. */
  readonly slow: EntryFilter | undefined;
  readonly matches: EntryFilter;
  readonly isClient: ReturnType<typeof clientFilter>;
  /** For a subscription whose SUBSCRIBE is not at hand. */
  readonly wantsSubscription: (filter: string) => boolean;
  /** Undefined unless connection events are asked for. */
  readonly event: ((event: ConnectionEvent) => boolean) | undefined;
}

/** In any letter case. */
function containing(part: string | undefined): TextTest | undefined {
  const pattern =
    part === undefined ? undefined : new RegExp(part.replace(/[$()*+./?[\\\]^{|}]/g, '\\$&'), 'iu');
  return pattern && ((text): boolean => text !== undefined && pattern.test(text));
}

export function clientFilter(query: Query): (who: { clientId?: string; connection?: number }) => boolean {
  const [client, number, hasPart] = [
    query.text('client'),
    query.number('connection', 1),
    containing(query.text('clientPart')),
  ];
  return ({ clientId, connection }) =>
    (number === undefined || connection === number) &&
    (client === undefined || (clientId !== undefined && matchesClientId(client, clientId))) &&
    (hasPart?.(clientId) ?? true);
}

/** Undefined if any topic will do. */
export function topicFilter(query: Query): TextTest | undefined {
  const [filter, hasPart] = [query.text('topic'), containing(query.text('topicPart'))];
  if (filter === undefined) return hasPart;
  if (!isValidFilter(filter))
    throw new Refusal(400, 'topic must be a topic filter, such as sensors/+/temperature or sensors/#');
  return (topic) => topic !== undefined && topicMatches(filter, topic) && (hasPart?.(topic) ?? true);
}

/** Whether some topic matches both. */
function overlap(first: string, second: string): boolean {
  const [a, b] = [first.split('/'), second.split('/')];
  const index = a.findIndex(
    (level, at) =>
      level === '#' ||
      b[at] === '#' ||
      b[at] === undefined ||
      (level !== b[at] && level !== '+' && b[at] !== '+'),
  );
  const isAlike =
    index === -1 ? a.length === b.length || b[a.length] === '#' : a[index] === '#' || b[index] === '#';
  return isAlike && first.startsWith('$') === second.startsWith('$');
}

function holds(value: PlainValue, hasText: TextTest): boolean {
  if (typeof value !== 'object' || value === null) return hasText(String(value));
  if (Array.isArray(value)) return value.some((item) => holds(item, hasText));
  return Object.keys(value).some((name) => hasText(name) || holds(value[name] ?? null, hasText));
}

function searchFilter(hasText: TextTest, decoder: Decodings): EntryFilter {
  const verdicts = new WeakMap<object, boolean>();
  const isInPayload = (entry: Entry, bytes: string | undefined): boolean => {
    if (bytes === undefined) return false;
    const text = payloadBytes(entry, bytes).toString();
    if (hasText(text)) return true;
    // JSON without escapes says nothing that its text does not.
    if (/^[[{][^\\\p{Cc}\uFFFD]*$/u.test(text)) return false;
    const decoded = decodeBriefly(decoder, entry, bytes);
    if (decoded === undefined || 'error' in decoded) return false;
    if (!verdicts.has(decoded)) verdicts.set(decoded, holds(decoded.value, hasText));
    return verdicts.get(decoded) === true;
  };
  return (entry) =>
    [entry.topic, entry.topicAfter, entry.origin.clientId, entry.reason, ...(entry.reasonCodes ?? [])].some(
      hasText,
    ) ||
    (entry.type === 'publish'
      ? isInPayload(entry, entry.bytes) || isInPayload(entry, entry.bytesAfter)
      : (filtersOf(entry)?.some(hasText) ?? false));
}

/** Throws a Refusal if the query is bad. */
export function filterOf(query: Query, decoder: Decodings): Filter {
  const isClient = clientFilter(query);
  const isTopic = topicFilter(query);
  const types = query.choices('type', PACKET_TYPES);
  const outcomes = query.choices('outcome', OUTCOMES);
  const extras = query.choices('with', ['connections', 'subscriptions']) ?? [];
  const hasText = containing(query.text('q'));
  const [from = -Infinity, until = Infinity] = [query.time('from'), query.time('until')];
  const isInTime = (time: number): boolean => time >= from && time <= until;

  const wanted = query.text('topic');
  const concerns = (filter: string): boolean =>
    wanted === undefined ? (isTopic?.(filter) ?? true) : overlap(wanted, splitShare(filter).topic);
  const isRequest = ({ type }: Entry): boolean =>
    extras.includes('subscriptions') && (type === 'subscribe' || type === 'unsubscribe');
  const isFound = hasText && searchFilter(hasText, decoder);
  const quick: EntryFilter = (entry) =>
    isInTime(entry.time) &&
    isClient(entry.origin) &&
    (types?.includes(entry.type) ?? true) &&
    (outcomes?.includes(entry.outcome) ?? true) &&
    (!isTopic ||
      isTopic(entry.topic) ||
      isTopic(entry.topicAfter) ||
      (isRequest(entry) &&
        [entry.bytes, entry.bytesAfter].some((bytes) => filtersOf(entry, bytes)?.some(concerns))));

  const hidesEvents =
    !extras.includes('connections') ||
    isTopic !== undefined ||
    outcomes !== undefined ||
    types?.includes('connect') === false;
  return {
    quick,
    slow: isFound,
    isClient,
    wantsSubscription: (filter) =>
      (types?.includes('subscribe') ?? true) && concerns(filter) && (hasText?.(filter) ?? true),
    matches: (entry) => quick(entry) && (isFound?.(entry) ?? true),
    event: hidesEvents
      ? undefined
      : (event): boolean =>
          isInTime(Date.parse(event.time)) &&
          isClient(event) &&
          (!hasText || hasText(event.clientId) || hasText(event.closed?.message)),
  };
}
