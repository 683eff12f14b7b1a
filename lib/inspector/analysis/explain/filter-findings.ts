// Findings about why a client had no subscription that matched a message.

import { topicMatches } from '../../../api.js';
import { isRetained } from '../../../packets/framing.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { Assumption, assuming, likely, observed, unknown } from '../certainty.js';
import { missByPart, nearMiss } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import { fromStored } from '../../store/stored-bytes.js';
import type { Finding } from '../../schema.js';
import { withoutPrefix, nameOf, quoted, joinSentences, listFirstFew, formatDuration } from '../wording.js';
import type { Device } from './devices.js';
import { type Evidence, clientTopicFor, describeLogin } from './evidence.js';
import { describeMessage } from './sender-findings.js';

/**
 * Reports the client's filters that almost match the topic. If other clients got the message
 * (`hasReceivers`), only filters that have never had a message are reported.
 */
export function nearMisses(evidence: Evidence, device: Device, hasReceivers = false): Finding[] {
  const { origin, session } = device.acceptedConnections.at(-1) ?? device.latest;
  if (!evidence.topic.startsWith(device.prefix)) return [];
  const topic = clientTopicFor(evidence, device);
  // A device that reports on `lamp` and listens on `lamp/set` has made no mistake.
  const isSender = device.attempts.some(
    (one) => one.origin.connection === evidence.message?.sender?.connection,
  );
  return session.filters.flatMap(({ topic: brokerFilter, hasHadMessage }) => {
    if (hasReceivers && hasHadMessage) return [];
    const filter = withoutPrefix(device.prefix, brokerFilter);
    const mistake =
      nearMiss(filter, topic, hasReceivers) ??
      nearMiss(filter, evidence.asked, hasReceivers) ??
      (hasReceivers || hasHadMessage || isSender ? undefined : missByPart(filter, topic));
    if (mistake === undefined) return [];
    return likely(
      'filter-near-miss',
      `${nameOf(origin)} subscribes to ${quoted(filter)}, which does not match ${quoted(topic)}: ${mistake}. Correct the filter, or the topic.`,
      Assumption.intendedTopic,
    );
  });
}

/** Reports a refused filter that would have matched the topic, unless another filter matches it. */
export function refusedSubscription(evidence: Evidence, device: Device): Finding | undefined {
  const { topic, ago } = evidence;
  const { origin, session } = device.acceptedConnections.at(-1) ?? device.latest;
  if (!topic.startsWith(device.prefix) || session.covers(topic)) return undefined;
  const names = [topic, clientTopicFor(evidence, device), evidence.asked];
  const refused = session.refused.findLast((filter) =>
    names.some((name) => topicMatches(filter.topic, name)),
  );
  if (!refused) return undefined;
  const message = joinSentences(
    `${nameOf(origin)} asked for ${quoted(withoutPrefix(device.prefix, refused.topic))} ${ago(refused.time)}, and was refused by ${refused.by}.`,
    describeLogin(evidence, origin.connection),
    origin.protocolVersion === 3 &&
      'MQTT 3.1 cannot refuse a subscription, so the client was told that it succeeded.',
    'Allow that filter.',
  );
  return observed('subscription-refused', message);
}

/**
 * Explains why a closed connection's session no longer existed when `next` connected, or no longer exists
 * now.
 */
export function describeSessionLoss(
  { brokerSide, origin, takenOverBy }: Connection,
  next: Connection | undefined,
): string {
  const { sessionExpiry = Infinity, sessionExpiresAt = Infinity, isClean } = brokerSide;
  if (takenOverBy && (sessionExpiry === 0 || next?.brokerSide.isClean === true))
    return `Its session ended when ${hostAndPort(takenOverBy)} took over its client id. If that is another device, give each device its own id.`;
  if (sessionExpiry === 0 && origin.protocolVersion !== 5)
    return 'Its session ended when it left, since it asked for a clean one. Only a persistent session at QoS 1 or 2 keeps messages for it.';
  if (sessionExpiry === 0)
    return `Its session ended when it left, since its Session Expiry Interval was 0 or not set. ${isClean ? 'Set one, and turn Clean Start off.' : 'In MQTT 5, Clean Start off is not enough: set one.'}`;
  if (!next || next.since >= sessionExpiresAt)
    return `Its session expired ${formatDuration(sessionExpiry)} after it left. Raise its Session Expiry Interval.`;
  return next.brokerSide.isClean
    ? 'It came back with a clean start, which discards the session and all that was queued.'
    : 'When it came back, the broker no longer had its session: it may have restarted, or let it expire.';
}

/** Reports a client that had a matching filter in an earlier session, but has none in its current session. */
export function notSubscribedAgain(evidence: Evidence, device: Device): Finding | undefined {
  const { topic, ago } = evidence;
  const { acceptedConnections } = device;
  const index = acceptedConnections.findLastIndex(({ session }) => session.everMatching(topic).length > 0);
  const previous = acceptedConnections[index];
  const next = acceptedConnections[index + 1];
  const [filter] = previous?.session.matching(topic) ?? [];
  if (!previous || !next || !filter || !acceptedConnections.at(-1)?.session.isFullyKnown) return undefined;
  const message = `${nameOf(next.origin)} reconnected ${ago(next.since)} with a new session, and has not subscribed again to ${quoted(filter.asked)}. ${describeSessionLoss(previous, next)} Subscribe on every connect.`;
  const hasResumed = acceptedConnections.at(-1)?.sessionPresent;
  return assuming(observed('not-subscribed', message), hasResumed && Assumption.clientOnlyHere);
}

/** Reports a client that subscribed only after the message was published. */
export function subscribedLate(evidence: Evidence, device: Device, message: Message): Finding | undefined {
  const { topic, recorder, ago } = evidence;
  const moments = device.acceptedConnections.flatMap(({ session }) =>
    session.everMatching(topic).map(({ since }) => since),
  );
  const since = moments.filter(({ order }) => order > message.order).sort((a, b) => a.order - b.order)[0];
  if (!since) return undefined;
  const name = quoted(clientTopicFor(evidence, device));
  const late = `${nameOf(device.latest.origin)} subscribed ${formatDuration(since.time - message.time)} after the last message on ${name}`;
  // A client that this process does not see may have retained another message since the clear.
  const isClear = message.retain && message.size === 0;
  const lastRetained = isClear ? message : recorder.model.topics.find(topic)?.lastRetained;
  const clearer = lastRetained?.sender ? nameOf(lastRetained.sender) : 'a client that was not seen';
  const cleared =
    lastRetained?.size === 0 &&
    `The retained message was cleared by ${lastRetained.isWill ? 'the will of ' : ''}${clearer} ${ago(lastRetained.time)}, with an empty payload.`;
  if (cleared && message.retain)
    return observed('retained-cleared', `${cleared} ${late}, so there was none to send.`);
  const what = message.sender
    ? `${late}. That was ${describeMessage(message)}, which was not retained.`
    : `${late}, whose publish was not seen, and was sent no retained one.`;
  const publish = message.sender && !message.isWill ? recorder.history.get(message.id) : undefined;
  const advice =
    publish && !message.retain && isRetained(fromStored(publish.bytes))
      ? 'It was sent with retain, which a rule or a handler of the proxy removed.'
      : 'Publish it with retain, or subscribe first.';
  return observed('subscribed-late', joinSentences(what, cleared, advice));
}

/** Returns a sentence if the session may have filters that the model does not know, saying why. */
export function describeUnknownFilters({ session, hasConnect }: Connection): string | undefined {
  if (!hasConnect) return 'Its connection is older than the capture.';
  if (!session.isFullyKnown)
    return 'It resumed a session that the proxy did not see begin, so its filters are not known.';
  return session.isShortened ? 'It has more filters than the inspector keeps.' : undefined;
}

/** Explains why the client's current session has no known filter that matches the topic. */
export function noSubscription(evidence: Evidence, device: Device): Finding[] {
  const { topic, ago } = evidence;
  const connection = device.acceptedConnections.at(-1) ?? device.latest;
  const { origin, session } = connection;
  const who = nameOf(origin);
  const name = quoted(clientTopicFor(evidence, device));
  const mistakes = nearMisses(evidence, device);
  const unknownFilters = describeUnknownFilters(connection);
  if (unknownFilters !== undefined)
    return [
      ...mistakes,
      unknown(`No filter of ${who} that is known here matches ${name}. ${unknownFilters}`),
    ];
  const endedFilter = session.everMatching(topic).at(-1);
  if (endedFilter?.until)
    return [
      observed(
        'not-subscribed',
        `${who} unsubscribed from ${quoted(endedFilter.asked)} ${ago(endedFilter.until.time)}.`,
      ),
    ];
  if (mistakes.length > 0) return mistakes;
  const notResubscribed = notSubscribedAgain(evidence, device);
  if (notResubscribed) return [notResubscribed];
  if (!topic.startsWith(device.prefix))
    return [observed('not-subscribed', `${who} gets only topics under ${quoted(device.prefix)}.`)];
  const filters = session.filters.map(({ asked }) => quoted(asked));
  const has =
    filters.length > 0
      ? `subscribes only to ${listFirstFew(filters)}`
      : 'has subscribed to nothing in this session';
  return [observed('not-subscribed', `${who} ${has}. Subscribe it to ${name}.`)];
}
