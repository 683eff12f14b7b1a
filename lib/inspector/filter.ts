// Which packets someone wants to see: in the API, on the page, in `tail`, and of a capture.

import { isValidFilter, splitShare, topicMatches } from '../api.js';
import { intersect } from '../names/filters.js';
import { matchesClientId } from '../packets/clients.js';
import type { PlainValue } from '../payload/plain-value.js';
import type { Range } from '../support/time-range.js';
import type { DecodeCache } from './store/decode-cache.js';
import { decodeForList } from './store/describe.js';
import { type HistoryEntry, type EntryFilter, wasSent } from './store/history.js';
import { filtersOf, payloadBytes } from './store/stored-packet.js';
import type { ConnectionEvent } from './schema.js';
import type { Query } from './api/query.js';
import { HttpError } from './api/responses.js';
import { defectSummary, wouldDenySummary } from '../record/summary.js';
import { OUTCOME_CHOICES, hasFailureCode } from './vocabulary.js';
import { DIRECTIONS, PACKET_TYPES } from '../packets/names.js';

type TextTest = (text: string | undefined) => boolean;

export interface Filter {
  /** Cheap enough for the relay's path. */
  readonly quick: EntryFilter;
  /** What needs a decode or a back end's late verdict, if anything does. */
  readonly slow: EntryFilter | undefined;
  readonly matches: EntryFilter;
  readonly range: Range<number>;
  /** Whether packets are to be shown with all that is kept of their payloads. */
  readonly wantsPayloads: boolean;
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
    throw new HttpError(400, 'topic must be a topic filter, such as sensors/+/temperature or sensors/#');
  return (topic) => topic !== undefined && topicMatches(filter, topic) && (hasPart?.(topic) ?? true);
}

function holds(value: PlainValue, hasText: TextTest): boolean {
  if (typeof value !== 'object' || value === null) return hasText(String(value));
  if (Array.isArray(value)) return value.some((item) => holds(item, hasText));
  return Object.keys(value).some((name) => hasText(name) || holds(value[name] ?? null, hasText));
}

function searchFilter(hasText: TextTest, decoder: DecodeCache): EntryFilter {
  const verdicts = new WeakMap<object, boolean>();
  const isInPayload = (entry: HistoryEntry, bytes: string | undefined): boolean => {
    if (bytes === undefined) return false;
    const text = payloadBytes(entry, bytes).toString();
    if (hasText(text)) return true;
    // JSON without escapes says nothing that its text does not.
    if (/^[[{][^\\\p{Cc}\uFFFD]*$/u.test(text)) return false;
    const decoded = decodeForList(decoder, entry, bytes);
    if (decoded === undefined || 'error' in decoded) return false;
    if (!verdicts.has(decoded)) verdicts.set(decoded, holds(decoded.value, hasText));
    return verdicts.get(decoded) === true;
  };
  return (entry) =>
    [entry.topic, entry.topicAfter, entry.origin.clientId, entry.reason, ...(entry.reasonCodes ?? [])].some(
      hasText,
    ) ||
    hasText(entry.wouldDeny && wouldDenySummary(entry.wouldDeny)) ||
    hasText(entry.defect && defectSummary(entry.defect)) ||
    (entry.type === 'publish'
      ? isInPayload(entry, entry.bytes) || isInPayload(entry, entry.bytesAfter)
      : (filtersOf(entry)?.some(hasText) ?? false));
}

/** Those by which a broker refuses. */
const ANSWER_TYPES = ['connack', 'suback', 'puback', 'pubrec'];
const ACK_TYPES = ['puback', 'pubrec', 'pubrel', 'pubcomp', 'suback', 'unsuback', 'pingreq', 'pingresp'];

/** An acknowledgement or a ping with nothing to tell. */
function isPlainAck(entry: HistoryEntry): boolean {
  return ACK_TYPES.includes(entry.type) && wasSent(entry) && !entry.defect && !hasFailureCode(entry);
}

/** Throws an HttpError if the query is bad. */
export function filterOf(query: Query, decoder: DecodeCache, range: Range<number>): Filter {
  const isClient = clientFilter(query);
  const isTopic = topicFilter(query);
  const types = query.choices('type', PACKET_TYPES);
  const directions = query.choices('direction', DIRECTIONS);
  const outcomes = query.choices('outcome', OUTCOME_CHOICES);
  const hidesAcks = query.choices('hide', ['acks']) !== undefined;
  const extras = query.choices('with', ['connections', 'subscriptions', 'payloads', 'answers']) ?? [];
  const hasText = containing(query.text('q'));
  const { from = -Infinity, until = Infinity } = range;
  const isInTime = (time: number): boolean => time >= from && time <= until;

  const wanted = query.text('topic');
  const concerns = (filter: string): boolean =>
    wanted === undefined
      ? (isTopic?.(filter) ?? true)
      : intersect(wanted, splitShare(filter).topic) !== undefined;
  const isRequest = ({ type }: HistoryEntry): boolean =>
    extras.includes('subscriptions') && (type === 'subscribe' || type === 'unsubscribe');
  const hasDirection = ({ direction, type }: HistoryEntry): boolean =>
    !directions ||
    directions.includes(direction) ||
    (extras.includes('answers') && ANSWER_TYPES.includes(type));
  const isFound = hasText && searchFilter(hasText, decoder);
  const mayComeLate = outcomes?.includes('would-deny') ?? false;
  const hasOutcome: EntryFilter = ({ outcome, wouldDeny, defect }) =>
    !outcomes ||
    outcomes.includes(outcome) ||
    (mayComeLate && wouldDeny !== undefined) ||
    (defect !== undefined && outcomes.includes('defect'));
  const slow: EntryFilter | undefined = mayComeLate
    ? (entry): boolean => hasOutcome(entry) && (isFound?.(entry) ?? true)
    : isFound;
  const quick: EntryFilter = (entry) =>
    isInTime(entry.time) &&
    isClient(entry.origin) &&
    (types?.includes(entry.type) ?? true) &&
    !(hidesAcks && isPlainAck(entry)) &&
    hasDirection(entry) &&
    (mayComeLate || hasOutcome(entry)) &&
    (!isTopic ||
      isTopic(entry.topic) ||
      isTopic(entry.topicAfter) ||
      (isRequest(entry) &&
        [entry.bytes, entry.bytesAfter].some((bytes) => filtersOf(entry, bytes)?.some(concerns))));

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
    isClient,
    wantsSubscription: (filter) =>
      (types?.includes('subscribe') ?? true) &&
      (directions?.includes('uplink') ?? true) &&
      concerns(filter) &&
      (hasText?.(filter) ?? true),
    matches: (entry) => quick(entry) && (slow?.(entry) ?? true),
    event: hidesEvents
      ? undefined
      : (event): boolean =>
          isInTime(Date.parse(event.time)) &&
          isClient(event) &&
          (!hasText ||
            hasText(event.clientId) ||
            hasText(event.closed?.message) ||
            hasText(event.closed?.defect && defectSummary(event.closed.defect))),
  };
}
