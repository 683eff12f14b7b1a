// Stands in for the facts that older captures and those of other programs do not store. Nothing else may guess them.
// The patterns here match what earlier releases wrote, so they must not change when today's messages are reworded.

import {
  type CloseKind,
  type CloseReason,
  type FilterDecision,
  type PacketEvent,
  splitShare,
} from '../api.js';
import { filtersIn, type ListedFilter } from '../record/filters.js';
import type { NotedSubscription, Standing } from './format.js';

// Closes and reasons

/** The first pattern that matches the message of a close with that code gives its kind. */
const CLOSE_KINDS: readonly (readonly [code: CloseReason['code'], RegExp, CloseKind])[] = [
  ['handshake-failed', /^TLS failed: the client (?:does not speak|sent) TLS/, 'tls-mismatch'],
  ['handshake-failed', /^TLS failed|^the client sent TLS/, 'tls-failed'],
  ['not-mqtt', / sent TLS/, 'tls-mismatch'],
  ['broker-unavailable', /TLS failed: the broker (?:does not speak TLS|hung up)/, 'tls-mismatch'],
  ['broker-unavailable', /TLS failed/, 'tls-failed'],
  ['broker-unavailable', /ECONNREFUSED/, 'connection-refused'],
  ['broker-unavailable', /without a CONNACK|ECONNRESET|EPIPE|hang up/, 'hung-up'],
  ['broker-unavailable', /^the broker sent no /, 'no-answer'],
  ['client-disconnected', /DISCONNECT: (?!disconnect with will)/, 'error-reported'],
  ['broker-disconnected', /DISCONNECT: /, 'error-reported'],
  ['closed-by-handler', /^disconnected from the inspector$/, 'by-operator'],
];

export function withGuessedKind(closed: CloseReason): CloseReason {
  const { code, message } = closed;
  const kind = CLOSE_KINDS.find((row) => row[0] === code && row[1].test(message))?.[2];
  const cause = /^the broker is unavailable: (.*)/s.exec(message)?.[1];
  return { ...closed, ...(kind && { kind }), ...(cause !== undefined && { cause }) };
}

export function guessReasonKind({ outcome, reason = '', handler }: PacketEvent): string | undefined {
  if (outcome === 'dropped') return reason.includes('malformed') ? 'malformed-packet' : undefined;
  if (handler === 'acl' && reason.startsWith('no rule in ')) return 'no-grant';
  return handler === 'mproxy' ? 'too-large' : undefined;
}

// Filters

/** Each candidate prefix costs one pass over the filters. */
const MAX_CANDIDATES = 16;

/** Pairs each sent filter with an asked one, if all of them are asked filters behind this prefix, in the same order. */
function pairUnder(
  prefix: string,
  asked: readonly string[],
  sent: readonly ListedFilter[],
): (string | undefined)[] | undefined {
  let next = 0;
  const pairs = asked.map((topic) => {
    const candidate = sent[next]?.filter;
    if (candidate === undefined || splitShare(candidate).topic !== prefix + topic) return undefined;
    next++;
    return candidate;
  });
  return next === sent.length ? pairs : undefined;
}

/** All the ways in which a topic prefix and some denials can have turned the asked filters into the sent ones. */
function possiblePairings(
  asked: readonly ListedFilter[],
  sent: readonly ListedFilter[],
): (string | undefined)[][] {
  const topics = asked.map(({ filter }) => splitShare(filter).topic);
  const first = splitShare(sent[0]?.filter ?? '').topic;
  const lengths = new Set(topics.filter((topic) => first.endsWith(topic)).map(({ length }) => length));
  if (sent.length === 0 || lengths.size > MAX_CANDIDATES) return [];
  return [...lengths]
    .map((length) => first.slice(0, first.length - length))
    .filter((prefix) => prefix === '' || prefix.endsWith('/'))
    .map((prefix) => pairUnder(prefix, topics, sent))
    .filter((pairs) => pairs !== undefined);
}

/**
 * Works the decisions out from a packet's two forms. A filter is `unknown` unless every reading of those agrees on it,
 * so that no tool grants or replays a filter that may have been denied.
 */
export function guessFilterDecisions(event: PacketEvent): FilterDecision[] | undefined {
  const { packet, outcome, reason, reasonKind, handler } = event;
  if (!packet) return undefined;
  const asked = filtersIn(packet);
  const isWhole =
    outcome === 'forwarded' || outcome === 'generated' || (outcome === 'rewritten' && reason === undefined);
  const sent = filtersIn(event.after ?? (isWhole ? packet : undefined));
  const pairings =
    sent.length === asked.length ? [sent.map(({ filter }) => filter)] : possiblePairings(asked, sent);

  return asked.map(({ filter, qos }, index) => {
    const name = pairings[0]?.[index];
    const isCertain = pairings.length > 0 && pairings.every((pairs) => pairs[index] === name);
    if (isCertain && name !== undefined) return { asked: filter, sent: name, qos, outcome: 'allowed' };
    if (isCertain || outcome === 'denied')
      return { asked: filter, qos, outcome: 'denied', reason, reasonKind, handler };
    return { asked: filter, qos, outcome: 'unknown' };
  });
}

/** An earlier file lists the asked and the granted subscriptions apart. Equally long lists are taken to be in step. */
export function withSentNames({ asked, granted }: Standing): NotedSubscription[] {
  const inStep = asked.length === granted.length ? granted : [];
  return asked.map((one, index) => ({ ...one, sent: one.sent ?? inStep[index]?.topic }));
}

// Topic prefixes

interface Tenant {
  readonly clientId: string;
  readonly username?: string | undefined;
  readonly topicPrefix?: string | undefined;
}

const MAX_PREFIX = 256;
/** No topic has these, so they can stand for a tenant's names. */
const [USER, CLIENT] = ['+', '#'];
/** A shorter name may well be part of a level by chance. */
const TELLING = 3;

function filled(template: string, { clientId, username = '' }: Tenant): string {
  return template.replace(/[+#]/g, (mark) => (mark === USER ? username : clientId));
}

/** The templates that give this tenant that level, the likeliest first. */
function readingsOf(level: string, { clientId, username = '' }: Tenant): string[] {
  const readings = [level];
  for (const [mark, name] of Object.entries({ [CLIENT]: clientId, [USER]: username })) {
    if (name === '' || !level.includes(name)) continue;
    const reading = level.replace(name, mark);
    if (name === level || name.length >= TELLING) readings.unshift(reading);
    else readings.push(reading);
  }
  return readings;
}

/**
 * The prefix under which each client's topics lie. Where a capture does not store it, it is learned from how topics
 * change on their way to the broker.
 */
export class Tenancy {
  /** For each level, the readings that fit all tenants so far. No levels once any topic has passed as it was. */
  private levels: string[][] | undefined;
  private template = '';

  learn(tenant: Tenant, own: string, brokers: string): void {
    if (tenant.topicPrefix !== undefined) return;
    const { levels } = this;
    const length = brokers.length - own.length;
    if (levels?.length === 0 || own === '' || length > MAX_PREFIX || !brokers.endsWith(own)) return;
    const seen = brokers.slice(0, length).split('/').slice(0, -1);
    // A rule may put more before a topic.
    if (levels && seen.length > levels.length) return;
    this.levels = seen.map((level, index) => {
      const fitting = levels?.[index]?.filter((reading) => filled(reading, tenant) === level) ?? [];
      return fitting.length > 0 ? fitting : readingsOf(level, tenant);
    });
    this.template = this.levels.map(([likeliest = '']) => `${likeliest}/`).join('');
  }

  prefixOf(tenant: Tenant): string {
    return tenant.topicPrefix ?? filled(this.template, tenant);
  }
}
