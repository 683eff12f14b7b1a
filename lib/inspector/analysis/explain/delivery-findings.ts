// Findings about a message that the broker did send to a client.

import { closeCauseOf, isOverdue } from '../diagnose/close-cause.js';
import type { Connection } from '../../store/connection.js';
import { clientTopic, type HistoryEntry } from '../../store/history.js';
import type { Finding } from '../../schema.js';
import { assuming, observed } from '../certainty.js';
import { nameOf, quoted, describeRule, joinSentences, formatDuration } from '../wording.js';
import { describeLogin, type Evidence, type QueryContext } from './evidence.js';
import { describeMessage } from './sender-findings.js';
import type { Delivery } from './trace.js';

/** Returns a finding if the proxy dropped or denied the delivery. */
function stoppedDelivery(context: QueryContext, entry: HistoryEntry): Finding | undefined {
  const { outcome, handler, reason = '', reasonKind, origin } = entry;
  const sent = `The broker sent ${describeRoute(context, entry)}, but`;
  const rule = describeRule({ handler, reason });
  if (outcome === 'dropped') return observed('delivery-dropped', `${sent} it was dropped by ${rule}.`);
  if (outcome !== 'denied') return undefined;
  if (reasonKind === 'too-large')
    return observed(
      'too-large',
      `${sent} it is above that client's Maximum Packet Size: ${reason}. Raise that, or send less.`,
    );
  return observed(
    'delivery-denied',
    joinSentences(
      `${sent} it was withheld by ${rule}. Let that client read the topic.`,
      describeLogin(context, origin.connection),
    ),
  );
}

/** Returns a sentence if the delivery was a will or a retained message, since nobody published those just now. */
export function describeSource(
  { ago }: QueryContext,
  { message, isRetained, isPartlyCompared }: Delivery,
): string | undefined {
  const { sender, isWill, time } = message;
  const itWas = isPartlyCompared ? 'It had the size and first bytes of' : 'It was';
  if (!sender) return isRetained ? 'It was the retained message, whose publish was not seen.' : undefined;
  if (isRetained)
    return `${itWas} the retained ${isWill ? 'will' : 'message'} of ${nameOf(sender)}, published ${ago(time)}.`;
  return isWill ? `${itWas} ${describeMessage(message)}.` : undefined;
}

function describeAcknowledgement({ trace }: Evidence, { id, qos, ackMs }: HistoryEntry): string {
  if (qos === 0) return 'QoS 0 has no acknowledgement.';
  if (ackMs !== undefined) return `It was acknowledged after ${formatDuration(ackMs)}.`;
  return trace.withDroppedAck.has(id)
    ? 'The client answered, but the proxy dropped that acknowledgement.'
    : 'It has not been acknowledged: look at the client.';
}

export function describeRoute({ ago }: QueryContext, entry: HistoryEntry): string {
  return `${quoted(clientTopic(entry))} to ${nameOf(entry.origin)} ${ago(entry.time)}`;
}

/**
 * Returns the delivery's connection if the client has sent nothing since, and has missed its keep-alive or
 * been taken over. The client may then have been gone before the message was sent.
 */
export function silentConnectionFor(
  { recorder, now }: QueryContext,
  { origin, time }: HistoryEntry,
): Connection | undefined {
  const connection = recorder.connections.find(origin.connection);
  if (!connection || connection.lastUplinkAt >= time) return undefined;
  const code = closeCauseOf(connection)?.code;
  const isDead = code ? code === 'keepalive-missed' || code === 'taken-over' : isOverdue(connection, now);
  return isDead ? connection : undefined;
}

/** Messages are matched by payload, so a delivery from another broker may be of a different message. */
function crossingAssumption({ message, target }: Delivery): string | undefined {
  if (message.target === undefined || target === undefined || message.target === target) return undefined;
  return `${message.target} and ${target} are one broker, or are joined`;
}

/** What it takes for granted that this delivery is of the message in the question. */
export function matchAssumptions({ message }: Evidence, delivery: Delivery): (string | false | undefined)[] {
  if (delivery.message.id !== message?.id) return [crossingAssumption(delivery)];
  return [
    crossingAssumption(delivery),
    delivery.isPartlyCompared &&
      'no other message on the topic had a payload of the same size and with the same first bytes',
    message.isWill &&
      delivery.entry.id < message.order &&
      'the delivery, which came before the proxy expected the will, was not another message with its payload',
  ];
}

export function deliveryFinding(context: Evidence, delivery: Delivery): Finding {
  const { entry, message, isRetained } = delivery;
  const route = describeRoute(context, entry);
  const hasKnownDelay = message.sender && !message.isWill && !isRetained;
  const delay = hasKnownDelay ? `, ${formatDuration(entry.time - message.time)} after it was published` : '';
  const text = joinSentences(
    `The broker delivered ${route}${delay}.`,
    describeSource(context, delivery),
    describeAcknowledgement(context, entry),
    silentConnectionFor(context, entry) &&
      'The client has sent nothing on that connection since, so it may have been asleep or cut off, and may not have received it.',
  );
  return assuming(
    stoppedDelivery(context, entry) ?? observed('delivered', text),
    ...matchAssumptions(context, delivery),
  );
}

export function generatedDeliveryFinding(context: QueryContext, entry: HistoryEntry): Finding {
  return observed(
    'delivered',
    `The proxy itself delivered ${describeRoute(context, entry)}: ${entry.reason ?? ''}.`,
  );
}
