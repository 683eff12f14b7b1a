// Collects what is known about one topic, from which the findings are then derived.

import { type AuthMethod, topicMatches } from '../../../api.js';
import type { Message, Sender } from '../model/message.js';
import { brokerTopic, clientTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import { loginOf } from '../../store/connection.js';
import type { Recorder } from '../../store/recorder.js';
import { withoutPrefix, formatDuration, joinSentences, listFirstFew, quoted } from '../wording.js';
import type { Device } from './devices.js';
import { Trace } from './trace.js';

/** What every finding needs: the recorded data, and the time at which the question was asked. */
export interface QueryContext {
  readonly recorder: Recorder;
  readonly now: number;
  /** Formats a time relative to now, such as `5 s ago`. */
  readonly ago: (time: number) => string;
}

/** What is known of one topic. */
export interface Evidence extends QueryContext {
  /** The topic in the question, without any tenant prefix. */
  readonly asked: string;
  /** The same topic as the broker knows it. */
  readonly topic: string;
  /** The topic prefix of the client in the question. Undefined if the question names no known client. */
  readonly prefix: string | undefined;
  /** The last message on the topic, whether or not it reached the broker. */
  readonly message: Message | undefined;
  readonly trace: Trace;
}

export function createContext(recorder: Recorder): QueryContext {
  const now = recorder.now();
  recorder.model.advance(now);
  return {
    recorder,
    now,
    ago: (then) => `${formatDuration(now - then)} ${recorder.isLive ? 'ago' : 'before the end'}`,
  };
}

/** Limits how many topics are traced for one question, since each costs a search of the history. */
const MAX_TRACED = 3;
const MAX_LISTED_ROLES = 8;
const LOGIN_METHODS: Record<AuthMethod, string> = {
  certificate: 'a certificate',
  password: 'a password',
  jwt: 'a JWT',
  webhook: 'the webhook',
};

/** Says how a client logged in and which roles it has, since a denial often depends on those. */
export function describeLogin({ recorder: { connections } }: QueryContext, connection = 0): string {
  const client = connections.clientOf(connection);
  const { authMethod, roles } = (client ? loginOf(client) : connections.find(connection)?.lastLogin) ?? {};
  return joinSentences(
    authMethod && `It logged in with ${LOGIN_METHODS[authMethod]}.`,
    roles
      ? `Its roles are ${listFirstFew(roles.map(quoted), MAX_LISTED_ROLES)}.`
      : authMethod && 'It has no roles.',
  );
}

/**
 * Infers possible broker-side names for a client's topic from its subscriptions. If the proxy rewrote the
 * start of a matching filter, the same change is applied to the topic.
 */
function brokerTopicsFromFilters({ acceptedConnections }: Device, topicOfClient: string): string[] {
  const literalStart = (filter: string): string => filter.replace(/[+#].*/s, '');
  return (acceptedConnections.at(-1)?.session.filters ?? []).flatMap(({ asked, topic }) => {
    const name = literalStart(topic) + topicOfClient.slice(literalStart(asked).length);
    return topicMatches(asked, topicOfClient) && topicMatches(topic, name) ? name : [];
  });
}

function newest<Item extends { readonly order: number }>(
  items: readonly (Item | undefined)[],
): Item | undefined {
  return items.reduce((best, item) => (item && item.order > (best?.order ?? -1) ? item : best), undefined);
}

/**
 * Traces the topic with the newest message. A candidate's `order` is that of its last activity, which may be a late
 * delivery of an old message, so the next candidates are traced too as long as they could be newer.
 */
async function traceNewest(
  recorder: Recorder,
  candidates: readonly Pick<Message, 'order' | 'topic'>[],
  fallback: string,
): Promise<Pick<Evidence, 'topic' | 'trace'>> {
  const newestFirst = candidates.toSorted((a, b) => b.order - a.order);
  const [first = fallback, ...others] = new Set(newestFirst.map(({ topic }) => topic));
  let best = { topic: first, trace: await Trace.of(recorder, first) };
  for (const topic of others.slice(0, MAX_TRACED - 1)) {
    const bestOrder = best.trace.last?.order ?? -1;
    if (!newestFirst.some((candidate) => candidate.topic === topic && candidate.order > bestOrder)) break;
    const trace = await Trace.of(recorder, topic);
    if ((trace.last?.order ?? -1) > bestOrder) best = { topic, trace };
  }
  return best;
}

/**
 * The topic in a question may be the publisher's, the subscriber's or the broker's name for it, and several
 * tenants may use the same name. Of all broker-side topics that it could mean, this picks the most recently
 * used.
 */
export async function gatherEvidence(
  recorder: Recorder,
  topicInQuestion: string,
  device: Device | undefined,
): Promise<Evidence> {
  const { history, model, connections } = recorder;
  const { topics, prefixLearner, failedPublishes } = model;
  const asked = withoutPrefix(device?.prefix ?? '', topicInQuestion);
  const isSameTenant = (sender: Sender | undefined): boolean =>
    !device || (sender !== undefined && prefixLearner.prefixOf(sender) === device.prefix);
  const isRelevantEntry = ({ direction, origin }: HistoryEntry): boolean =>
    direction === 'downlink' && device
      ? device.acceptedConnections.some((connection) => connection.origin.connection === origin.connection)
      : isSameTenant(connections.find(origin.connection)?.sender ?? origin);
  const [renamed] = await history.search(
    (entry) =>
      entry.topicAfter !== undefined &&
      clientTopic(entry) === asked &&
      wasSent(entry) &&
      isRelevantEntry(entry),
    1,
  );

  const context = createContext(recorder);
  const names = [...(device ? brokerTopicsFromFilters(device, asked) : []), (device?.prefix ?? '') + asked];
  const isOnAskedTopic = (message: Message | undefined): message is Message =>
    message?.senderTopic === asked && isSameTenant(message.sender);
  const candidates = [
    ...names.map((name) => topics.find(name)?.last),
    ...topics
      .all()
      .map(({ lastPublished }) => lastPublished)
      .filter(isOnAskedTopic),
    renamed && { order: renamed.id, topic: brokerTopic(renamed) },
  ].filter((candidate) => candidate !== undefined);
  const { topic, trace } = await traceNewest(recorder, candidates, names[0] ?? asked);
  const prefixed = ({ sender, topic: name }: Message): string =>
    sender && !name.startsWith(prefixLearner.prefixOf(sender)) ? prefixLearner.prefixOf(sender) + name : name;
  const failed = [...failedPublishes.values()].filter(
    (message) => isOnAskedTopic(message) || prefixed(message) === topic,
  );
  return {
    ...context,
    asked,
    topic,
    prefix: device?.prefix,
    message: newest([trace.last, ...failed]),
    trace,
  };
}

/** Traces the topic again, to pick up deliveries of the same message that have happened since. */
export async function refreshEvidence(evidence: Evidence): Promise<Evidence> {
  const { recorder, topic } = evidence;
  return { ...evidence, trace: await Trace.of(recorder, topic), ...createContext(recorder) };
}

/** The topic as that device would name it, without its tenant prefix. */
export function clientTopicFor({ topic }: Evidence, { prefix }: Device): string {
  return withoutPrefix(prefix, topic);
}
