// Infers the facts that are not stored in captures from earlier releases or from other programs. No other file may
// guess them. The patterns here match what earlier releases wrote, so they must not change when today's messages are
// reworded.

import {
  type CloseKind,
  type CloseReason,
  type FilterDecision,
  type PacketEvent,
  splitShare,
} from '../api.js';
import { filtersIn, type ListedFilter } from '../record/filters.js';
import type { StoredSubscription, PriorState } from './format.js';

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

/**
 * Returns the sent filter for each asked one. Returns undefined unless the sent filters are asked filters with this
 * prefix added, in the same order.
 */
function pairWithPrefix(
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
    .map((prefix) => pairWithPrefix(prefix, topics, sent))
    .filter((pairs) => pairs !== undefined);
}

/**
 * Infers the decision for each filter by comparing the packet before and after the gates. A filter is `unknown`
 * unless every possible pairing agrees on it, so that no tool grants or replays a filter that may have been denied.
 */
export function guessFilterDecisions(event: PacketEvent): FilterDecision[] | undefined {
  const { packet, outcome, reason, reasonKind, handler } = event;
  if (!packet) return undefined;
  const asked = filtersIn(packet);
  const isFullyAllowed =
    outcome === 'forwarded' || outcome === 'generated' || (outcome === 'rewritten' && reason === undefined);
  const sent = filtersIn(event.after ?? (isFullyAllowed ? packet : undefined));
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

/**
 * Older files do not link the asked subscriptions to the granted ones. Lists of equal length are paired by position.
 */
export function withSentNames({ asked, granted }: PriorState): StoredSubscription[] {
  const paired = asked.length === granted.length ? granted : [];
  return asked.map((subscription, index) => ({
    ...subscription,
    sent: subscription.sent ?? paired[index]?.topic,
  }));
}

// Topic prefixes

interface Tenant {
  readonly clientId: string;
  readonly username?: string | undefined;
  readonly topicPrefix?: string | undefined;
}

const MAX_PREFIX = 256;
/** Placeholders for the user name and the client id in a prefix template. A topic cannot contain these characters. */
const USER = '+';
const CLIENT = '#';
/** A name shorter than this may appear inside a topic level by chance. */
const MIN_DISTINCTIVE_LENGTH = 3;

function expandTemplate(template: string, { clientId, username = '' }: Tenant): string {
  return template.replace(/[+#]/g, (mark) => (mark === USER ? username : clientId));
}

/** The templates that would expand to `level` for this client, the most likely first. */
function templatesFor(level: string, { clientId, username = '' }: Tenant): string[] {
  const templates = [level];
  for (const [mark, name] of Object.entries({ [CLIENT]: clientId, [USER]: username })) {
    if (name === '' || !level.includes(name)) continue;
    const candidate = level.replace(name, mark);
    if (name === level || name.length >= MIN_DISTINCTIVE_LENGTH) templates.unshift(candidate);
    else templates.push(candidate);
  }
  return templates;
}

/**
 * Provides each client's topic prefix. If a capture does not store it, it is learned by comparing the topics that
 * clients sent with the topics that the broker received.
 */
export class PrefixLearner {
  /**
   * For each level of the prefix, the templates that fit all clients so far. Empty once any topic has passed without
   * a prefix.
   */
  private levels: string[][] | undefined;
  private template = '';

  learn(tenant: Tenant, clientTopic: string, brokerTopic: string): void {
    if (tenant.topicPrefix !== undefined) return;
    const { levels } = this;
    const length = brokerTopic.length - clientTopic.length;
    if (
      levels?.length === 0 ||
      clientTopic === '' ||
      length > MAX_PREFIX ||
      !brokerTopic.endsWith(clientTopic)
    )
      return;
    const seen = brokerTopic.slice(0, length).split('/').slice(0, -1);
    // A rule may add more levels after the prefix, so the shortest prefix seen is kept.
    if (levels && seen.length > levels.length) return;
    this.levels = seen.map((level, index) => {
      const fitting =
        levels?.[index]?.filter((candidate) => expandTemplate(candidate, tenant) === level) ?? [];
      return fitting.length > 0 ? fitting : templatesFor(level, tenant);
    });
    this.template = this.levels.map(([likeliest = '']) => `${likeliest}/`).join('');
  }

  prefixOf(tenant: Tenant): string {
    return tenant.topicPrefix ?? expandTemplate(this.template, tenant);
  }
}
