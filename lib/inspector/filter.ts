// Turns query parameters into packet filters. The API, the page, `tail` and the capture commands all use these.

import { isValidFilter, splitShare, topicMatches } from '../api.js';
import { intersect } from '../names/filters.js';
import { matchesClientId } from '../packets/clients.js';
import type { PlainValue } from '../payload/plain-value.js';
import type { Range } from '../support/time-range.js';
import type { DecodeCache } from './store/decode-cache.js';
import { decodeForList, propertyTexts } from './store/describe.js';
import { type HistoryEntry, type EntryFilter, wasSent } from './store/history.js';
import { filtersOf, payloadBytes } from './store/stored-packet.js';
import type { ConnectionEvent } from './schema.js';
import type { Query } from './api/query.js';
import { ApiError } from './api/responses.js';
import { defectSummary, wouldDenySummary } from '../record/summary.js';
import { OUTCOME_CHOICES, hasFailureCode } from './vocabulary.js';
import { DIRECTIONS, PACKET_TYPES } from '../packets/names.js';

type TextTest = (text: string | undefined) => boolean;

export interface Filter {
  /** The tests that are cheap enough to run on the packet path. */
  readonly quick: EntryFilter;
  /** The tests that need a decoded payload or a late audit verdict. Undefined if the query has none. */
  readonly slow: EntryFilter | undefined;
  /** Both `quick` and `slow`. */
  readonly matches: EntryFilter;
  readonly range: Range<number>;
  /** Whether to show whole stored payloads instead of previews. */
  readonly wantsPayloads: boolean;
  /** Whether a stream always says which earlier packets it leaves out. */
  readonly wantsOmissions: boolean;
  readonly isClient: ReturnType<typeof clientFilter>;
  /** Tests a subscription that was made before a capture began, and so has no SUBSCRIBE packet to test. */
  readonly wantsSubscription: (filter: string) => boolean;
  /** Tests a connection event. Undefined if the query excludes all of them. */
  readonly event: ((event: ConnectionEvent) => boolean) | undefined;
}

/** A case-insensitive substring test, or undefined if there is nothing to search for. */
function containing(part: string | undefined): TextTest | undefined {
  const pattern =
    part === undefined ? undefined : new RegExp(part.replace(/[$()*+./?[\\\]^{|}]/g, '\\$&'), 'iu');
  return pattern && ((text): boolean => text !== undefined && pattern.test(text));
}

/** The query parameters that `clientFilter` reads. */
export const CLIENT_FILTER_NAMES = ['client', 'clientPart', 'user', 'connection'];

/** Matches a whole name, or any suffix after a trailing `*`. With no pattern, even an absent name matches. */
function named(pattern: string | undefined): TextTest {
  return (name) => pattern === undefined || (name !== undefined && matchesClientId(pattern, name));
}

export function clientFilter(
  query: Query,
): (who: Pick<ConnectionEvent, 'clientId' | 'username' | 'connection'>) => boolean {
  const isClient = named(query.text('client'));
  const isUser = named(query.text('user'));
  const number = query.number('connection', 1);
  const hasPart = containing(query.text('clientPart'));
  return ({ clientId, username, connection }) =>
    (number === undefined || connection === number) &&
    isClient(clientId) &&
    isUser(username) &&
    (hasPart?.(clientId) ?? true);
}

/** Returns undefined if the query does not filter by topic. */
export function topicFilter(query: Query): TextTest | undefined {
  const filter = query.text('topic');
  const hasPart = containing(query.text('topicPart'));
  if (filter === undefined) return hasPart;
  if (!isValidFilter(filter))
    throw new ApiError(400, 'topic must be a topic filter, such as sensors/+/temperature or sensors/#');
  return (topic) => topic !== undefined && topicMatches(filter, topic) && (hasPart?.(topic) ?? true);
}

/** Searches the keys and values of a decoded payload. */
function containsText(value: PlainValue, hasText: TextTest): boolean {
  if (typeof value !== 'object' || value === null) return hasText(String(value));
  if (Array.isArray(value)) return value.some((item) => containsText(item, hasText));
  return Object.keys(value).some((name) => hasText(name) || containsText(value[name] ?? null, hasText));
}

/** The `q` parameter: a search of topics, client ids, user names, reasons, properties, and raw and decoded payloads. */
function searchFilter(hasText: TextTest, decoder: DecodeCache): EntryFilter {
  const results = new WeakMap<object, boolean>();
  const isInPayload = (entry: HistoryEntry, bytes: string | undefined): boolean => {
    if (bytes === undefined) return false;
    const text = payloadBytes(entry, bytes).toString();
    if (hasText(text)) return true;
    // Decoding JSON that has no escapes would reveal no text that the raw search missed.
    if (/^[[{][^\\\p{Cc}\uFFFD]*$/u.test(text)) return false;
    const decoded = decodeForList(decoder, entry, bytes);
    if (decoded === undefined || 'error' in decoded) return false;
    if (!results.has(decoded)) results.set(decoded, containsText(decoded.value, hasText));
    return results.get(decoded) === true;
  };
  const isInProperties = (entry: HistoryEntry, bytes: string | undefined): boolean =>
    bytes !== undefined && propertyTexts(entry, bytes).some(hasText);
  return (entry) =>
    [
      entry.topic,
      entry.topicAfter,
      entry.origin.clientId,
      entry.origin.username,
      entry.reason,
      entry.rewrittenBy,
      ...(entry.reasonCodes ?? []),
    ].some(hasText) ||
    hasText(entry.wouldDeny && wouldDenySummary(entry.wouldDeny)) ||
    hasText(entry.defect && defectSummary(entry.defect)) ||
    isInProperties(entry, entry.bytes) ||
    isInProperties(entry, entry.bytesAfter) ||
    (entry.type === 'publish'
      ? isInPayload(entry, entry.bytes) || isInPayload(entry, entry.bytesAfter)
      : (filtersOf(entry)?.some(hasText) ?? false));
}

/** The packets in which a broker can refuse a request. `with=answers` includes them whatever the direction filter. */
const REFUSAL_TYPES = ['connack', 'suback', 'puback', 'pubrec'];
const ACK_TYPES = ['puback', 'pubrec', 'pubrel', 'pubcomp', 'suback', 'unsuback', 'pingreq', 'pingresp'];

/** An acknowledgement or ping that was sent on, with no defect and no failure code. */
function isPlainAck(entry: HistoryEntry): boolean {
  return ACK_TYPES.includes(entry.type) && wasSent(entry) && !entry.defect && !hasFailureCode(entry);
}

/** Throws an ApiError if the query is bad. */
export function filterOf(query: Query, decoder: DecodeCache, range: Range<number>): Filter {
  const isClient = clientFilter(query);
  const isTopic = topicFilter(query);
  const types = query.choices('type', PACKET_TYPES);
  const directions = query.choices('direction', DIRECTIONS);
  const outcomes = query.choices('outcome', OUTCOME_CHOICES);
  const hidesAcks = query.choices('hide', ['acks']) !== undefined;
  const extras =
    query.choices('with', ['connections', 'subscriptions', 'payloads', 'answers', 'omissions']) ?? [];
  const hasText = containing(query.text('q'));
  const { from = -Infinity, until = Infinity } = range;
  const firstId = query.number('firstId', 0) ?? 0;
  const lastId = query.number('lastId', 0) ?? Infinity;
  const isInTime = (time: number): boolean => time >= from && time <= until;

  const wantedTopic = query.text('topic');
  const overlapsTopic = (filter: string): boolean =>
    wantedTopic === undefined
      ? (isTopic?.(filter) ?? true)
      : intersect(wantedTopic, splitShare(filter).topic) !== undefined;
  const isWantedSubscriptionPacket = ({ type }: HistoryEntry): boolean =>
    extras.includes('subscriptions') && (type === 'subscribe' || type === 'unsubscribe');
  const hasDirection = ({ direction, type }: HistoryEntry): boolean =>
    !directions ||
    directions.includes(direction) ||
    (extras.includes('answers') && REFUSAL_TYPES.includes(type));
  const matchesSearch = hasText && searchFilter(hasText, decoder);
  // An audit verdict can arrive after its packet, so filtering on it moves the outcome test from `quick` to `slow`.
  const wantsWouldDeny = outcomes?.includes('would-deny') ?? false;
  const hasOutcome: EntryFilter = ({ outcome, wouldDeny, defect }) =>
    !outcomes ||
    outcomes.includes(outcome) ||
    (wantsWouldDeny && wouldDeny !== undefined) ||
    (defect !== undefined && outcomes.includes('defect'));
  const slow: EntryFilter | undefined = wantsWouldDeny
    ? (entry): boolean => hasOutcome(entry) && (matchesSearch?.(entry) ?? true)
    : matchesSearch;
  const quick: EntryFilter = (entry) =>
    entry.id >= firstId &&
    entry.id <= lastId &&
    isInTime(entry.time) &&
    isClient(entry.origin) &&
    (types?.includes(entry.type) ?? true) &&
    !(hidesAcks && isPlainAck(entry)) &&
    hasDirection(entry) &&
    (wantsWouldDeny || hasOutcome(entry)) &&
    (!isTopic ||
      isTopic(entry.topic) ||
      isTopic(entry.topicAfter) ||
      (isWantedSubscriptionPacket(entry) &&
        [entry.bytes, entry.bytesAfter].some((bytes) => filtersOf(entry, bytes)?.some(overlapsTopic))));

  const hidesEvents =
    !extras.includes('connections') ||
    isTopic !== undefined ||
    directions !== undefined ||
    outcomes !== undefined ||
    types?.includes('connect') === false;
  return {
    quick,
    slow,
    range,
    wantsPayloads: extras.includes('payloads'),
    wantsOmissions: extras.includes('omissions'),
    isClient,
    wantsSubscription: (filter) =>
      (types?.includes('subscribe') ?? true) &&
      (directions?.includes('uplink') ?? true) &&
      overlapsTopic(filter) &&
      (hasText?.(filter) ?? true),
    matches: (entry) => quick(entry) && (slow?.(entry) ?? true),
    event: hidesEvents
      ? undefined
      : (event): boolean =>
          event.before >= firstId &&
          event.before <= lastId + 1 &&
          isInTime(Date.parse(event.time)) &&
          isClient(event) &&
          (!hasText ||
            hasText(event.clientId) ||
            hasText(event.username) ||
            hasText(event.closed?.message) ||
            hasText(event.closed?.defect && defectSummary(event.closed.defect))),
  };
}
