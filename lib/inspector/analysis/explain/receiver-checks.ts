// The checks that every answer about a receiver goes through, whether it is connected, away or in a shared group. The
// model's expectation means something only if the client uses the message's broker, no delivery can have been
// forgotten, the session is the one that the model knows, and the proxy has not renamed either side.

import { topicMatches } from '../../../api.js';
import type { Finding } from '../../schema.js';
import type { Connection } from '../../store/connection.js';
import { Assumption, likely, observed, unknown } from '../certainty.js';
import { closeCauseOf } from '../diagnose/close-cause.js';
import type { ExpectedDelivery } from '../model/expected-delivery.js';
import type { Message } from '../model/message.js';
import { nameOf, quoted } from '../wording.js';
import type { Device } from './devices.js';
import { clientTopicFor, type Evidence } from './evidence.js';
import { describeMessage, renameFindings } from './sender-findings.js';

/** One client, one message that it was not seen to get, and what the model expects of the two. */
export interface MissedDelivery {
  readonly evidence: Evidence;
  readonly device: Device;
  readonly message: Message;
  /** The connections that the broker accepted, oldest first, going back to the message if they are remembered. */
  readonly connections: readonly Connection[];
  readonly expected: ExpectedDelivery;
}

/** With these expectations, no broker sends the message, so the answer does not depend on the history. */
const NEVER_SENT: readonly ExpectedDelivery['kind'][] = ['no-filter', 'no-local', 'too-large'];

function describeMiss({ evidence, device, message }: MissedDelivery): string {
  return `${nameOf(device.latest.origin)} was not seen to get ${describeMessage(message)}, ${evidence.ago(message.time)}`;
}

export function otherBroker({ evidence, connections, message }: MissedDelivery): Finding | undefined {
  const { origin, target } = connections.at(-1) ?? {};
  if (!origin || target === undefined || message.target === undefined || message.target === target)
    return undefined;
  if (evidence.trace.hasCrossed(message.target, target)) return undefined;
  return likely(
    'other-broker',
    `The last message on ${quoted(evidence.asked)} went to ${message.target} ${evidence.ago(message.time)}, and ${nameOf(origin)} uses ${target}. Send both to one broker.`,
    'those are separate brokers, with no bridge or cluster between them',
  );
}

export function renamed({ evidence, device, connections, expected }: MissedDelivery): Finding | undefined {
  const { topic, asked } = evidence;
  const { origin, session } = connections.at(-1) ?? device.latest;
  if ('filter' in expected || connections.some((one) => one.session.everMatching(topic).length > 0))
    return undefined;
  const filter = session.filters.find((candidate) => topicMatches(candidate.asked, asked));
  if (!filter) return undefined;
  const name = clientTopicFor(evidence, device);
  if (filter.topic === device.prefix + filter.asked) return renameFindings(evidence, name)[0];
  return observed(
    'renamed',
    `${nameOf(origin)} subscribed to ${quoted(filter.asked)}, and the proxy renamed that subscription to ${quoted(filter.topic)}. The message reached the broker as ${quoted(topic)}, which that does not match. Rename the messages too, or remove the rule.`,
  );
}

export function historyGap(miss: MissedDelivery): Finding | undefined {
  const { evidence, connections, message, expected } = miss;
  const { history } = evidence.recorder;
  if (NEVER_SENT.includes(expected.kind)) return undefined;
  // Only a connection that was open at the time of the message, or later, can have carried it.
  const first = connections.find(({ brokerSide }) => (brokerSide.endedAt?.order ?? Infinity) > message.order);
  if (!first || history.isCompleteSince(Math.max(message.order, first.brokerSide.acceptedAt?.order ?? 0)))
    return undefined;
  return unknown(
    `${describeMiss(miss)}, but that time has left the history, so what became of it is not known. A larger MPROXY_INSPECTOR_BUFFER keeps more.`,
  );
}

/** Looks for a sign that the client was connected to the broker some other way, such as through another replica. */
export function sessionElsewhere(miss: MissedDelivery): Finding | undefined {
  const { evidence, connections, message } = miss;
  const index = connections.findLastIndex(
    ({ brokerSide }) => (brokerSide.acceptedAt?.order ?? Infinity) < message.order,
  );
  const before = connections[index];
  const next = connections[index + 1];
  if (!before || (before.brokerSide.endedAt?.order ?? Infinity) > message.order) return undefined;
  const isUnexplained =
    closeCauseOf(before)?.code === 'unknown' && !evidence.recorder.brokers.wasClosedByOutage(before);
  const sign =
    next?.sessionPresent && next.session !== before.session
      ? 'it came back to a session that this process did not see begin'
      : before.wasTakenOver && !before.takenOverBy
        ? 'a connection that does not come through this process had taken over its client id'
        : isUnexplained && 'the broker had closed its connection without a reason, as it does in a takeover';
  if (!sign) return undefined;
  return unknown(
    `${describeMiss(miss)}. It was not connected here, but ${sign}. It may have got the message through another replica, or straight from the broker.`,
  );
}

/** What any cause of a missed delivery takes for granted, besides its own assumptions. */
export function assumptionsOf({ evidence, connections, message }: MissedDelivery): (string | false)[] {
  const { closed, sessionPresent, hasConnect, brokerSide } = connections.at(-1) ?? {};
  // Nothing can have changed the session unseen, if it began on a connection that has been open since before the message.
  const isWatched =
    hasConnect && !sessionPresent && !closed && (brokerSide?.acceptedAt?.order ?? Infinity) < message.order;
  return [
    !isWatched && Assumption.clientOnlyHere,
    !message.sender && 'the message, whose publish was not seen, is as new as its first delivery',
    message.isWill && evidence.trace.deliveriesOf(message).length === 0 && 'the broker published that will',
    evidence.recorder.coverage.hasGaps && 'the packets that the capture missed do not concern this client',
  ];
}
