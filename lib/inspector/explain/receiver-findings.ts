// What became of a message between the broker and one client.

import { topicMatches } from '../../api.js';
import { nearMiss, plainSlip } from '../diagnose/near-miss.js';
import type { Connection } from '../record/connection.js';
import { brokerTopic, clientTopic, type Entry } from '../record/history.js';
import { payloadSizeOf } from '../record/kept-packet.js';
import type { Granted } from '../record/subscriptions.js';
import type { Finding } from '../schema.js';
import type { Evidence, LastMessage } from './evidence.js';
import { nameOf, quoted, ruleOf, some, span } from './words.js';

/** The fixed header, the topic's length and the properties' length, at their shortest. */
const LEAST_OVERHEAD = 5;

export function ofDelivery({ ago, publish }: Evidence, delivery: Entry): Finding {
  const { origin, outcome, qos, ackMs, time, handler } = delivery;
  const name = clientTopic(delivery);
  const to = `${quoted(name)} to ${nameOf(origin)} ${ago(time)}`;
  if (outcome === 'dropped')
    return {
      code: 'delivery-dropped',
      message: `The broker sent ${to}, but it was dropped by ${ruleOf(delivery)}.`,
    };
  if (outcome === 'denied' && handler === 'mproxy')
    return {
      code: 'too-large',
      message: `The broker sent ${to}, but it is above that client's Maximum Packet Size: ${delivery.reason ?? ''}. Raise that, or send less.`,
    };
  if (outcome === 'denied')
    return {
      code: 'delivery-denied',
      message: `The broker sent ${to}, but it was withheld by ${ruleOf(delivery)}. Let that client read the topic.`,
    };
  const delay =
    publish && publish.id < delivery.id ? `, ${span(time - publish.time)} after it was published` : '';
  const ack =
    qos === 0
      ? 'QoS 0 has no acknowledgement.'
      : ackMs === undefined
        ? 'It has not been acknowledged: look at the client.'
        : `It was acknowledged after ${span(ackMs)}.`;
  const sender = outcome === 'generated' ? 'The proxy itself, for a handler or the inspector,' : 'The broker';
  return { code: 'delivered', message: `${sender} delivered ${to}${delay}. ${ack}` };
}

/** Defined if the client was not there for the message, or is gone now if there was none. */
export function absence(
  { ago, message }: Evidence,
  { origin, closed, closedAt, isAccepted }: Connection,
): Finding | undefined {
  if (!closed || (isAccepted && message && closedAt > message.time)) return undefined;
  if (isAccepted)
    return {
      code: 'client-left',
      message: `${nameOf(origin)} is not connected. It left ${ago(closedAt)}: ${closed.message}. Only a persistent session at QoS 1 or 2 keeps messages for it.`,
    };
  const why = `${nameOf(origin)} tried to connect ${ago(closedAt)}, but ${closed.message}.`;
  if (closed.code === 'broker-unavailable') return { code: 'broker-unreachable', message: why };
  return { code: 'client-refused', message: `${why} It gets nothing until it is let in.` };
}

/** Where others got the message, only a plain slip in a filter that has had nothing counts. */
export function nearMisses(
  { topic, asked }: Evidence,
  { origin, subscriptions }: Connection,
  hasReceivers = false,
): Finding[] {
  const compare = hasReceivers ? plainSlip : nearMiss;
  return subscriptions.granted.flatMap(({ topic: filter, hasHadMessage }) => {
    if (hasReceivers && hasHadMessage) return [];
    const slip = compare(filter, topic) ?? compare(filter, asked);
    if (slip === undefined) return [];
    return {
      code: 'filter-near-miss',
      message: `${nameOf(origin)} subscribes to ${quoted(filter)}, which does not match ${quoted(topic)}: ${slip}. Correct the filter, or the topic.`,
    };
  });
}

export function refusal(
  { asked, topic, ago }: Evidence,
  { origin, subscriptions }: Connection,
): Finding | undefined {
  const refused = subscriptions.past.findLast(
    (past) => past.refusal !== undefined && [asked, topic].some((name) => topicMatches(past.topic, name)),
  );
  if (!refused) return undefined;
  const untold = origin.protocolVersion === 3 ? ' MQTT 3.1 cannot refuse, so it was told yes.' : '';
  return {
    code: 'subscription-refused',
    message: `${nameOf(origin)} asked for ${quoted(refused.topic)} ${ago(refused.time)}, and was refused by ${refused.refusal ?? ''}.${untold} Allow that filter.`,
  };
}

/** For a client that is known to have no matching subscription, or whose subscriptions are not all known. */
export function noSubscription({ topic, ago }: Evidence, connection: Connection): Finding {
  const { origin, subscriptions, sessionPresent, hasConnect } = connection;
  const who = nameOf(origin);
  const left = subscriptions.past.findLast(
    (past) => past.refusal === undefined && topicMatches(past.topic, topic),
  );
  if (left)
    return {
      code: 'not-subscribed',
      message: `${who} unsubscribed from ${quoted(left.topic)} ${ago(left.time)}.`,
    };
  const gap = sessionPresent
    ? 'It resumed a session, whose earlier filters the proxy cannot know.'
    : !hasConnect
      ? 'Its connection is older than the capture.'
      : subscriptions.isShortened
        ? 'It has more filters than are kept.'
        : undefined;
  if (gap)
    return {
      code: 'unknown',
      message: `No filter of ${who} that is known here matches ${quoted(topic)}. ${gap} Have it subscribe again.`,
    };
  const filters = subscriptions.granted.map((one) => quoted(one.topic));
  const has =
    filters.length > 0
      ? `subscribes only to ${some(filters)}`
      : 'has subscribed to nothing on this connection';
  return { code: 'not-subscribed', message: `${who} ${has}. Subscribe it to ${quoted(topic)}.` };
}

function sharedWith(
  evidence: Evidence,
  { origin }: Connection,
  { share, topic }: Granted,
  since: number,
): Finding {
  const isMember = (entry: Entry): boolean =>
    evidence.recorder.connections
      .find(entry.origin.connection)
      ?.subscriptions.granted.some((one) => one.share === share && one.topic === topic) ?? false;
  const taken = evidence.deliveries.findLast((entry) => entry.time >= since && isMember(entry));
  const shares = `${nameOf(origin)} shares ${quoted(topic)} in the group ${quoted(share ?? '')}, and a message goes to only one member`;
  const who = taken
    ? `${nameOf(taken.origin)} got this one`
    : 'none that comes through the proxy got this one';
  return { code: 'shared-group', message: `${shares}: ${who}. To get them all, subscribe without $share.` };
}

/** For a client whose subscriptions match, and that was not sent the message. */
export function despiteSubscription(
  evidence: Evidence,
  connection: Connection,
  matching: readonly Granted[],
  { time, isRetained, entry }: LastMessage,
): Finding {
  const { topic, ago } = evidence;
  const who = nameOf(connection.origin);
  const since = Math.min(...matching.map((one) => one.since));
  const [first] = matching;
  if (since > time && !isRetained && !connection.sessionPresent)
    return {
      code: 'subscribed-late',
      message: `${who} subscribed ${span(since - time)} after the last message on ${quoted(topic)}, which was not retained. Publish it with retain, or subscribe first.`,
    };

  const size = entry && LEAST_OVERHEAD + Buffer.byteLength(brokerTopic(entry)) + payloadSizeOf(entry);
  if (size !== undefined && size > connection.maximumPacketSize)
    return {
      code: 'too-large',
      message: `The message takes at least ${size} bytes, and ${who} has a Maximum Packet Size of ${connection.maximumPacketSize}, so the broker discards it. Raise that, or send less.`,
    };
  if (first && matching.every(({ share }) => share !== undefined))
    return sharedWith(evidence, connection, first, time);
  if (!entry && matching.some(({ hasHadMessage }) => hasHadMessage))
    return {
      code: 'unknown',
      message: `The last message on ${quoted(topic)} passed ${ago(time)}, and has left the history, so what became of it is not known. ${who} has a matching subscription. A larger MPROXY_INSPECTOR_BUFFER keeps more.`,
    };
  return {
    code: 'unknown',
    message: `${who} subscribes to ${quoted(first?.topic ?? '')}, and a message passed ${ago(time)}, but the broker has not sent it on. The proxy cannot see why: look at the broker's ACL, its queue limits and the No Local option.`,
  };
}
