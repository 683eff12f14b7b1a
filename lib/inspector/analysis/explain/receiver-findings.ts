// Findings about why the broker did not send a message to one client. Each kind of `ExpectedDelivery` has its
// own.

import { type ExpectedDelivery, expectedDelivery } from '../model/expected-delivery.js';
import { lifetimeOf, type Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, joinSentences, formatDuration } from '../wording.js';
import { closeFinding } from './client-findings.js';
import type { Device } from './devices.js';
import { type Evidence, clientTopicFor } from './evidence.js';
import {
  describeUnknownFilters,
  noSubscription,
  refusedSubscription,
  describeSessionLoss,
  subscribedLate,
} from './filter-findings.js';
import { describeMessage, closedAfterPublish, renameFindings } from './sender-findings.js';

/** Mosquitto's default limit on unacknowledged deliveries, which is the smallest among the common brokers. */
const USUAL_MAX_IN_FLIGHT = 20;
/** A broker normally forwards a message within this time. */
const BROKER_TRANSIT_MS = 1000;

type OfKind<Kind extends ExpectedDelivery['kind']> = ExpectedDelivery & { readonly kind: Kind };

/**
 * Returns a finding if the client is not connected. If an invalid packet, a refusal or an outage is the
 * reason, that is reported instead of `client-left`.
 */
export function disconnectedFinding(
  evidence: Evidence,
  { latest }: Device,
  note?: string,
): Finding | undefined {
  const { origin, closed, closedAt, isAccepted } = latest;
  const closeCause = closeFinding(evidence, latest);
  if (!closed || !closeCause) return undefined;
  if (!isAccepted || closeCause.code === 'invalid-packet') return closeCause;
  const hasPlainCause = closeCause.code === 'client-left' || closeCause.code === 'unknown';
  const message = joinSentences(
    `${nameOf(origin)} is not connected.`,
    hasPlainCause ? `It left ${evidence.ago(closedAt)}: ${closed.message}.` : closeCause.message,
    note,
  );
  return { code: 'client-left', message };
}

/** Looks for a reason why a message that the model expected the broker to send was not seen. */
function dueButNotSeen(
  evidence: Evidence,
  message: Message,
  { connection, filter, qos }: OfKind<'due'>,
): Finding {
  const { recorder, now, ago } = evidence;
  const { origin, closed, closedAt, target } = connection;
  const { inFlight, receiveMaximum } = connection.brokerSide;
  const who = nameOf(origin);
  const due = `${who} subscribes to ${quoted(filter.asked)}, and ${message.isWill ? `${describeMessage(message)} was due` : 'a message passed'} ${ago(message.time)}`;
  const unknown = (text: string): Finding => ({ code: 'unknown', message: `${due}, but ${text}` });
  if (!recorder.history.isCompleteSince(Math.max(message.order, filter.since.order)))
    return unknown(
      'it has left the history, so what became of it is not known. A larger MPROXY_INSPECTOR_BUFFER keeps more.',
    );
  if (qos > 0 && inFlight >= Math.min(receiveMaximum, USUAL_MAX_IN_FLIGHT))
    return {
      code: 'window-full',
      message: `${due}, but the client has not acknowledged ${inFlight} earlier ${inFlight === 1 ? 'one' : 'ones'}, and the broker waits for that${inFlight >= receiveMaximum ? `, since its Receive Maximum is ${receiveMaximum}` : ''}. Look for what blocks the client's message handler.`,
    };
  const hangUp = closedAfterPublish(evidence, message, true);
  if (hangUp) return hangUp;
  if (!recorder.isLive && now - message.time < BROKER_TRANSIT_MS)
    return unknown('the capture ends too soon to tell.');
  if (message.sender?.target !== undefined && message.sender.target !== target)
    return unknown(
      `it went to ${message.sender.target}, and this client uses ${target ?? 'another broker'}.`,
    );
  const outage = recorder.brokers.lastOutage(connection) ?? -Infinity;
  if (outage >= message.time && filter.since.time > outage)
    return unknown(
      `the broker was found down ${ago(outage)}, and has not sent it since. A broker without persistence loses its retained messages in a restart.`,
    );
  const publish = message.isWill ? undefined : recorder.history.get(message.id);
  const hints = [
    closed &&
      closedAt - message.time < BROKER_TRANSIT_MS &&
      `The client left ${formatDuration(closedAt - message.time)} after it.`,
    message.sender &&
      publish?.qos !== 0 &&
      publish &&
      publish.ackMs === undefined &&
      'The broker has not acknowledged the publish.',
    filter.since.order > message.order && 'The broker may have lost its retained messages in a restart.',
    qos > 0 && inFlight > 0 && `${inFlight} earlier deliveries wait for the client's acknowledgement.`,
  ].map((hint) => (typeof hint === 'string' ? hint : undefined));
  return unknown(
    joinSentences(
      "the broker has not forwarded it. The proxy cannot see why: look at the broker's ACL, and its limits on size and queues.",
      ...hints,
    ),
  );
}

/** Reports which member of the shared subscription's group got the message. */
function sharedWith(
  { trace, recorder }: Evidence,
  message: Message,
  { connection, filter }: OfKind<'shared'>,
): Finding {
  const { share = '', topic, asked } = filter;
  const memberDelivery = trace.deliveriesOf(message).findLast(({ entry }) =>
    recorder.connections
      .find(entry.origin.connection)
      ?.session.everMatching(message.topic)
      .some((candidate) => candidate.share === share && candidate.topic === topic),
  );
  const shares = `${nameOf(connection.origin)} shares ${quoted(asked)} in the group ${quoted(share)}, and a message goes to only one member`;
  const who = memberDelivery
    ? `${nameOf(memberDelivery.entry.origin)} got this one`
    : 'none was seen to get this one';
  return { code: 'shared-group', message: `${shares}: ${who}. To get them all, subscribe without $share.` };
}

function sessionEnded(
  evidence: Evidence,
  device: Device,
  message: Message,
  expected: OfKind<'session-ended'>,
): Finding {
  const { connection, next } = expected;
  const loss = describeSessionLoss(connection, next);
  const offline = next ? undefined : disconnectedFinding(evidence, device, loss);
  const name = quoted(clientTopicFor(evidence, device));
  const last = device.acceptedConnections.at(-1)?.session;
  const text = joinSentences(
    `${nameOf(connection.origin)} was away when ${name} was published, ${evidence.ago(message.time)}.`,
    loss,
    next &&
      last?.isFullyKnown &&
      last.everMatching(evidence.topic).length === 0 &&
      'It has not subscribed again.',
  );
  return offline ?? { code: 'session-ended', message: text };
}

/**
 * Returns a finding if, before the message, the subscriber was taken over by a connection that had not
 * subscribed.
 */
function lostToTakeover(
  evidence: Evidence,
  { acceptedConnections }: Device,
  message: Message,
): Finding | undefined {
  const newConnection = acceptedConnections.findLast(
    ({ brokerSide }) => (brokerSide.acceptedAt?.order ?? Infinity) < message.order,
  );
  const oldConnection = newConnection?.previous;
  if (!oldConnection?.takenOverBy || !oldConnection.session.covers(evidence.topic)) return undefined;
  const closeCause =
    newConnection?.session.everMatching(evidence.topic).length === 0 && closeFinding(evidence, oldConnection);
  return closeCause && closeCause.code === 'taken-over'
    ? {
        ...closeCause,
        message: `${closeCause.message} Its subscription was lost in that takeover, before the message came.`,
      }
    : undefined;
}

function hadNoFilter(evidence: Evidence, device: Device, message: Message): Finding[] {
  const late = subscribedLate(evidence, device, message);
  if (late)
    return [lostToTakeover(evidence, device, message), late].filter((finding) => finding !== undefined);
  const { latest, attempts } = device;
  const wasConnected = latest.isAccepted && latest.closedAt > message.time && !latest.closed?.defect;
  // A client in a reconnect loop may have just connected again, so check its previous connection too.
  const closedForBadSubscribe = attempts
    .slice(0, 2)
    .find(({ recentDefect, closed }) => recentDefect?.type === 'subscribe' && closed?.defect);
  const cause =
    (wasConnected ? undefined : disconnectedFinding(evidence, device)) ??
    (closedForBadSubscribe && closeFinding(evidence, closedForBadSubscribe)) ??
    refusedSubscription(evidence, device);
  return cause
    ? [cause]
    : [...renameFindings(evidence, clientTopicFor(evidence, device)), ...noSubscription(evidence, device)];
}

/** Handles the case in which the model cannot tell whether the message was due. */
function undetermined(
  evidence: Evidence,
  device: Device,
  message: Message,
  connection: Connection,
): Finding[] {
  const isCovered = device.acceptedConnections.some(
    ({ session }) => session.everMatching(evidence.topic).length > 0,
  );
  const unknownFilters = describeUnknownFilters(connection);
  // If no known filter ever matched, or the session began after the message, that can be reported regardless.
  const isNewer = unknownFilters === undefined && connection.session.began.order > message.order;
  if (!isCovered || isNewer) return hadNoFilter(evidence, device, message);
  const why = unknownFilters ?? 'What it had subscribed to then, or the QoS of that message, is not known.';
  const text = `${nameOf(connection.origin)} was not seen to get ${describeMessage(message)}, ${evidence.ago(message.time)}. ${why}`;
  return [
    { code: 'unknown', message: text },
    ...[disconnectedFinding(evidence, device)].filter((finding) => finding !== undefined),
  ];
}

function explainExpectation(
  evidence: Evidence,
  device: Device,
  message: Message,
  expected: Exclude<ExpectedDelivery, OfKind<'no-filter' | 'unknown'>>,
): Finding {
  const who = nameOf(expected.connection.origin);
  const name = quoted(clientTopicFor(evidence, device));
  const when = evidence.ago(message.time);
  switch (expected.kind) {
    case 'due':
      return dueButNotSeen(evidence, message, expected);
    case 'shared':
      return sharedWith(evidence, message, { ...expected, kind: 'shared' });
    case 'session-ended':
      return sessionEnded(evidence, device, message, expected);
    case 'queued': {
      const note = 'Its session persists, so the broker should hold the message until the client is back.';
      return (
        disconnectedFinding(evidence, device, note) ?? {
          code: 'client-left',
          message: `${who} is reconnecting. ${note}`,
        }
      );
    }
    case 'not-queued': {
      const qosCause =
        message.qos === 0
          ? 'it was published at QoS 0'
          : `its subscription to ${quoted(expected.filter.asked)} has QoS 0`;
      const text = `${who} was away when ${name} was published, ${when}. Its session persists, but ${qosCause}, and QoS 0 is not queued. Use QoS 1 for both the publish and the subscription.`;
      return { code: 'not-queued', message: text };
    }
    case 'expired':
      return {
        code: 'expired',
        message: `The message on ${name} expired before ${who} could get it: its Message Expiry Interval is ${formatDuration(lifetimeOf(message))}, and it ${message.retain ? 'was retained' : 'waited'} for ${formatDuration(expected.waited)}.`,
      };
    case 'no-local':
      return {
        code: 'no-local',
        message: `${who} published ${name} itself, ${when}, and subscribes to ${quoted(expected.filter.asked)} ${expected.connection.brokerSide.isBridge ? 'as a bridge' : 'with No Local'}, which keeps a client's own messages from it.`,
      };
    case 'retain-declined': {
      const { asked, share, retainHandling } = expected.filter;
      const how =
        share === undefined
          ? `with Retain Handling ${retainHandling}`
          : `in the shared group ${quoted(share)}`;
      const text = `${name} was retained ${when}, but ${who} then subscribed to ${quoted(asked)} ${how}, which brings no retained message.`;
      return { code: 'retain-declined', message: text };
    }
    case 'too-large':
      return {
        code: 'too-large',
        message: `The message takes at least ${expected.size} bytes, and ${who} has a Maximum Packet Size of ${expected.connection.brokerSide.maximumPacketSize}, so the broker discards it. Raise that, or send less.`,
      };
  }
}

/**
 * Returns the device's accepted connections, going back to the message if possible. The model keeps only the
 * last few, but the inspector's list of closed connections may still have earlier ones.
 */
function connectionsSince(
  { order }: Message,
  { acceptedConnections, attempts }: Device,
): readonly Connection[] {
  const { acceptedAt, hasForgottenPredecessors = false } = acceptedConnections[0]?.brokerSide ?? {};
  if (!hasForgottenPredecessors || !acceptedAt || acceptedAt.order < order) return acceptedConnections;
  const earlier = attempts.filter(
    ({ brokerSide }) => brokerSide.acceptedAt && brokerSide.acceptedAt.order < acceptedAt.order,
  );
  return [...earlier.reverse(), ...acceptedConnections];
}

/** Explains why no delivery of the message to this client was seen. */
export function notSent(evidence: Evidence, device: Device, message: Message): Finding[] {
  const expected = expectedDelivery(message, connectionsSince(message, device), evidence.now);
  if (expected.kind === 'no-filter') return hadNoFilter(evidence, device, message);
  if (expected.kind === 'unknown') return undetermined(evidence, device, message, expected.connection);
  return [explainExpectation(evidence, device, message, expected)];
}
