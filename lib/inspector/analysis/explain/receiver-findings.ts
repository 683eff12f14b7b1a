// Findings about why the broker did not send a message to one client. Start reading at `notSent`, at the end of the
// file. It applies the checks of receiver-checks.ts, and then words the `ExpectedDelivery`.

import { Assumption, assuming, likely, observed, unknown } from '../certainty.js';
import { type ExpectedDelivery, expectedDelivery } from '../model/expected-delivery.js';
import { lifetimeOf, type Message } from '../model/message.js';
import type { Filter } from '../model/session.js';
import type { Connection } from '../../store/connection.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, joinSentences, formatDuration } from '../wording.js';
import { closeFinding } from './close-findings.js';
import { matchAssumptions } from './delivery-findings.js';
import type { Device } from './devices.js';
import { type Evidence, clientTopicFor } from './evidence.js';
import {
  describeUnknownFilters,
  noSubscription,
  refusedSubscription,
  describeSessionLoss,
  subscribedLate,
} from './filter-findings.js';
import {
  assumptionsOf,
  historyGap,
  type MissedDelivery,
  otherBroker,
  renamed,
  sessionElsewhere,
} from './receiver-checks.js';
import { describeMessage, closedAfterPublish, renameFindings } from './sender-findings.js';

/** Mosquitto's default limit on unacknowledged deliveries, which is the smallest among the common brokers. */
const USUAL_MAX_IN_FLIGHT = 20;
/** A broker normally forwards a message within this time. */
const BROKER_TRANSIT_MS = 1000;
const IS_KEPT = "the broker's ACL and queue limits let it keep the message";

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
    `${nameOf(origin)} is not connected here.`,
    hasPlainCause ? `It left ${evidence.ago(closedAt)}: ${closed.message}.` : closeCause.message,
    note,
  );
  return likely('client-left', message, Assumption.clientOnlyHere, ...(closeCause.assumes ?? []));
}

/** Looks for a reason why a message that the model expected the broker to send was not seen. */
function dueButNotSeen(
  evidence: Evidence,
  message: Message,
  { connection, filter, qos }: OfKind<'due'>,
): Finding {
  const { recorder, now, ago } = evidence;
  const { origin, closed, closedAt } = connection;
  const { inFlight, receiveMaximum } = connection.brokerSide;
  const who = nameOf(origin);
  const due = `${who} subscribes to ${quoted(filter.asked)}, and ${message.isWill ? `${describeMessage(message)} was due` : 'a message passed'} ${ago(message.time)}`;
  const dueBut = (text: string): Finding => unknown(`${due}, but ${text}`);
  if (qos > 0 && inFlight >= Math.min(receiveMaximum, USUAL_MAX_IN_FLIGHT)) {
    const isAtOwnLimit = inFlight >= receiveMaximum;
    const text = `${due}, but the client has not acknowledged ${inFlight} earlier ${inFlight === 1 ? 'one' : 'ones'}, and the broker waits for that${isAtOwnLimit ? `, since its Receive Maximum is ${receiveMaximum}` : ''}. Look for what blocks the client's message handler.`;
    return assuming(
      likely('window-full', text, IS_KEPT),
      !isAtOwnLimit &&
        `the broker allows ${USUAL_MAX_IN_FLIGHT} unacknowledged messages, as Mosquitto does by default`,
    );
  }
  const hangUp = closedAfterPublish(evidence, message, true);
  if (hangUp) return hangUp;
  if (!recorder.isLive && now - message.time < BROKER_TRANSIT_MS)
    return dueBut('the capture ends too soon to tell.');
  const outage = recorder.brokers.lastOutage(connection) ?? -Infinity;
  if (outage >= message.time && filter.since.time > outage)
    return dueBut(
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
      'The sender has had no acknowledgement.',
    filter.share !== undefined &&
      `No member of the group ${quoted(filter.share)} was seen to get it, but one that does not use this process may have.`,
    filter.since.order > message.order && 'The broker may have lost its retained messages in a restart.',
    qos > 0 && inFlight > 0 && `${inFlight} earlier deliveries wait for the client's acknowledgement.`,
  ].map((hint) => (typeof hint === 'string' ? hint : undefined));
  return dueBut(
    joinSentences(
      "the broker has not forwarded it. The proxy cannot see why: look at the broker's ACL, and its limits on size and queues.",
      ...hints,
    ),
  );
}

/** Reports which other member of the shared subscription's group got the message, if one was seen to. */
function sharedWith(
  { evidence, message }: MissedDelivery,
  { connection, filter }: OfKind<'shared'>,
): Finding | undefined {
  const { share = '', topic, asked } = filter;
  const { trace } = evidence;
  const isGroup = (candidate: Filter): boolean => candidate.share === share && candidate.topic === topic;
  const members = trace.deliveriesOf(message).flatMap((delivery) => {
    const receiver = trace.receiverOf(delivery);
    if (!receiver || receiver.target !== connection.target || delivery.isRetained) return [];
    const filters = receiver.session.matchingAt(message.topic, message.order);
    return filters.some(isGroup)
      ? { delivery, origin: receiver.origin, isOnlyFilter: filters.length === 1 }
      : [];
  });
  const member = members.find(({ isOnlyFilter }) => isOnlyFilter) ?? members[0];
  if (!member) return undefined;
  const finding = observed(
    'shared-group',
    `${nameOf(connection.origin)} shares ${quoted(asked)} in the group ${quoted(share)}, and a message goes to only one member: ${nameOf(member.origin)} got this one. To get them all, subscribe without $share.`,
  );
  return assuming(
    finding,
    !member.isOnlyFilter &&
      `${nameOf(member.origin)} got it as a member, and not only through another of its filters`,
    ...matchAssumptions(evidence, member.delivery),
  );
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
  return offline ?? observed('session-ended', text);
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
  return [unknown(text), disconnectedFinding(evidence, device)].filter((finding) => finding !== undefined);
}

function explainExpectation(miss: MissedDelivery, expected: ExpectedDelivery): Finding[] {
  const { evidence, device, message } = miss;
  if (expected.kind === 'no-filter') return hadNoFilter(evidence, device, message);
  const who = nameOf(expected.connection.origin);
  const name = quoted(clientTopicFor(evidence, device));
  const when = evidence.ago(message.time);
  switch (expected.kind) {
    case 'unknown':
      return undetermined(evidence, device, message, expected.connection);
    case 'due':
      return [dueButNotSeen(evidence, message, expected)];
    case 'shared':
      return explainExpectation(miss, expected.ifChosen).map((finding) =>
        assuming(finding, 'the broker chose no other member of its shared group'),
      );
    case 'session-ended':
      return [sessionEnded(evidence, device, message, expected)];
    case 'queued': {
      const note = 'Its session persists, so the broker should hold the message until the client is back.';
      const finding =
        disconnectedFinding(evidence, device, note) ??
        observed('client-left', `${who} is reconnecting. ${note}`);
      return [assuming(finding, IS_KEPT)];
    }
    case 'not-queued': {
      const qosCause =
        message.qos === 0
          ? 'it was published at QoS 0'
          : `its subscription to ${quoted(expected.filter.asked)} has QoS 0`;
      const text = `${who} was away when ${name} was published, ${when}. Its session persists, but ${qosCause}, and brokers need not queue that. Use QoS 1 for both the publish and the subscription.`;
      return [
        likely(
          'not-queued',
          text,
          'the broker queues nothing at QoS 0, as Mosquitto without queue_qos0_messages',
        ),
      ];
    }
    case 'expired': {
      const text = `The message on ${name} expired before ${who} could get it: its Message Expiry Interval is ${formatDuration(lifetimeOf(message))}, and it ${message.retain ? 'was retained' : 'waited'} for ${formatDuration(expected.waited)}.`;
      return [observed('expired', text)];
    }
    case 'no-local': {
      const text = `${who} published ${name} itself, ${when}, and subscribes to ${quoted(expected.filter.asked)} ${expected.connection.brokerSide.isBridge ? 'as a bridge' : 'with No Local'}, which keeps a client's own messages from it.`;
      return [observed('no-local', text)];
    }
    case 'retain-declined': {
      const { asked, share, retainHandling } = expected.filter;
      const how =
        share === undefined
          ? `with Retain Handling ${retainHandling}`
          : `in the shared group ${quoted(share)}`;
      const text = `${name} was retained ${when}, but ${who} then subscribed to ${quoted(asked)} ${how}, which brings no retained message.`;
      return [likely('retain-declined', text, 'the broker still retained that message')];
    }
    case 'too-large': {
      const text = `The message takes at least ${expected.size} bytes, and ${who} has a Maximum Packet Size of ${expected.connection.brokerSide.maximumPacketSize}, so the broker discards it. Raise that, or send less.`;
      return [observed('too-large', text)];
    }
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

function explainMiss(miss: MissedDelivery): Finding[] {
  const { evidence, device, connections, expected } = miss;
  const elsewhere = otherBroker(miss);
  const rename = renamed(miss);
  // Two URLs may name one broker. So if the client has not even asked for the topic, that is reported first.
  const hasSubscribed =
    rename !== undefined ||
    connections.some(({ session }) => session.everMatching(evidence.topic).length > 0);
  const failedCheck =
    (hasSubscribed ? elsewhere : undefined) ??
    rename ??
    (expected.kind === 'shared' ? sharedWith(miss, expected) : undefined) ??
    historyGap(miss) ??
    sessionElsewhere(miss);
  const findings = failedCheck
    ? [failedCheck, disconnectedFinding(evidence, device)]
    : explainExpectation(miss, expected);
  return [...findings, hasSubscribed ? undefined : elsewhere].filter((finding) => finding !== undefined);
}

/** Explains why no delivery of the message to this client was seen. */
export function notSent(evidence: Evidence, device: Device, message: Message): Finding[] {
  const connections = connectionsSince(message, device);
  const expected = expectedDelivery(message, connections, evidence.now);
  const miss = { evidence, device, message, connections, expected };
  return explainMiss(miss).map((finding) => assuming(finding, ...assumptionsOf(miss)));
}
