// Findings about the publishing side: the message was never published, was stopped or refused, or was
// renamed.

import { distance } from 'fastest-levenshtein';
import { Assumption, assuming, likely, observed } from '../certainty.js';
import { closeCauseOf } from '../diagnose/close-cause.js';
import {
  mayNearlyMatch,
  missByPart,
  nearMiss,
  normalizeName,
  obviousMistake,
} from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { HistoryEntry } from '../../store/history.js';
import { IMMEDIATE_CLOSE_MS } from '../../store/last-packets.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Finding } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import {
  withoutPrefix,
  nameOf,
  quoted,
  describeRule,
  joinSentences,
  listFirstFew,
  formatDuration,
} from '../wording.js';
import { describeUnanswered } from './close-findings.js';
import type { Device } from './devices.js';
import { describeLogin, type Evidence, type QueryContext } from './evidence.js';

const MAX_COMPARED_LENGTH = 256;

/** Returns a phrase for use in a sentence, such as `the will of "door"`. */
export function describeMessage({ sender, isWill }: Message): string {
  if (!sender) return 'a message whose publish was not seen';
  return `the ${isWill ? 'will' : 'message'} of ${nameOf(sender)}`;
}

function describePublish({ ago }: QueryContext, { sender, senderTopic, time }: Message): string {
  return `${sender ? nameOf(sender) : 'Someone'} published ${quoted(senderTopic)} ${ago(time)}`;
}

/** Returns up to three published topics that are most similar to the one in the question. */
async function nearestTopics({ asked, prefix = '', recorder }: Evidence): Promise<string[]> {
  const slicer = new TimeSlicer();
  const near: { name: string; edits: number }[] = [];
  for (const topic of recorder.model.topics.all()) {
    const name = withoutPrefix(prefix, topic.name);
    if (
      !topic.last ||
      !topic.name.startsWith(prefix) ||
      Math.max(name.length, asked.length) > MAX_COMPARED_LENGTH
    )
      continue;
    const isNearMiss =
      name.endsWith(`/${asked}`) || (nearMiss(asked, name) ?? missByPart(asked, name)) !== undefined;
    const edits = isNearMiss ? 0 : distance(asked.toLowerCase(), name.toLowerCase());
    if (edits <= asked.length / 2) near.push({ name, edits });
    if (slicer.shouldYield) await slicer.yieldToRelay();
  }
  return near
    .sort((a, b) => a.edits - b.edits)
    .slice(0, 3)
    .map(({ name }) => quoted(name));
}

export async function notPublished(evidence: Evidence, willNote: string | undefined): Promise<Finding> {
  if (evidence.asked.startsWith('$SYS/'))
    return observed(
      'not-published',
      `Only the broker publishes ${quoted(evidence.asked)}, and it was not seen to send that to any client.`,
    );
  const nearest = willNote === undefined ? await nearestTopics(evidence) : [];
  const hint =
    nearest.length > 0
      ? `The most similar published topics are ${listFirstFew(nearest)}.`
      : 'Check that the sender is connected.';
  const message = joinSentences(
    `Nobody was seen to publish ${quoted(evidence.asked)}.`,
    willNote ?? hint,
    'A client that goes around the proxy is not seen.',
  );
  return likely('not-published', message, Assumption.allClientsHere);
}

function describeAckToSender(publish: HistoryEntry | undefined): string | undefined {
  if (!publish) return undefined;
  const { protocolVersion } = publish.origin;
  if (publish.qos === 0) return 'At QoS 0 the sender is told nothing.';
  if (publish.ackMs === undefined) return 'The sender has had no acknowledgement.';
  if (protocolVersion === 5) return 'The sender was told that it was denied.';
  return `MQTT ${VERSION_NAMES[protocolVersion]} cannot refuse a message, so the sender was told that it succeeded.`;
}

/**
 * Reports a message that was invalid, or that followed an invalid packet, and that the broker did not
 * acknowledge.
 */
function invalidPublish(context: QueryContext, message: Message): Finding | undefined {
  const { connections, history } = context.recorder;
  const sender = connections.find(message.sender?.connection ?? 0);
  const { closed, recentDefect } = sender ?? {};
  const publish = history.get(message.id);
  if (
    message.isWill ||
    !closed?.defect ||
    !recentDefect ||
    recentDefect.id > message.id ||
    publish?.ackMs !== undefined
  )
    return undefined;
  const { message: fault, clause } = publish?.defect ?? closed.defect;
  const which = recentDefect.id === message.id ? 'but' : 'after a bad packet, in which';
  const text = `${describePublish(context, message)}, ${which} ${fault} (${clause}). That ended its connection. Fix the client that sends this packet.`;
  return assuming(observed('invalid-packet', text), ...((sender && closeCauseOf(sender)?.assumes) ?? []));
}

/**
 * Reports that the broker closed the connection right after the publish, as Mosquitto does above its
 * `max_qos`. QoS 0 has no acknowledgement, so it is reported only if a subscriber is known to have missed the
 * message (`isMissed`).
 */
export function closedAfterPublish(
  context: QueryContext,
  message: Message,
  isMissed = false,
): Finding | undefined {
  const { connections, history } = context.recorder;
  const sender = connections.find(message.sender?.connection ?? 0);
  const publish = message.isWill ? undefined : history.get(message.id);
  if (sender?.closed?.by !== 'broker' || !publish || publish.ackMs !== undefined) return undefined;
  if ((publish.qos === 0 && !isMissed) || publish.id <= sender.lastPackets.answeredId) return undefined;
  const after = sender.closedAt - publish.time;
  if (after > IMMEDIATE_CLOSE_MS || closeCauseOf(sender)?.code === 'taken-over') return undefined;
  const text = joinSentences(
    `${describePublish(context, message)} at QoS ${message.qos}, in ${publish.size} bytes, but ${formatDuration(after)} later, before that was ${isMissed ? 'passed on' : 'acknowledged'}, ${sender.closed.message}.`,
    sender.lastPackets.unanswered.length > 1 && describeUnanswered(sender),
    'Look in its log for a limit on QoS, size or retain, its ACL, or a restart.',
  );
  return likely('publish-dropped', text, 'the broker closed the connection before it handled this message');
}

/**
 * Returns a finding if the message did not reach the broker, was refused, or still waits for its PUBREL. Call
 * this only for a message that was delivered to nobody.
 */
export function publishFailureFinding(context: QueryContext, message: Message): Finding | undefined {
  const { failure } = message;
  const invalid = failure?.kind === 'denied' ? undefined : invalidPublish(context, message);
  const fatal =
    invalid ?? (!failure || failure.kind === 'unreleased' ? closedAfterPublish(context, message) : undefined);
  if (fatal || !failure) return fatal;
  const sent = describePublish(context, message);
  switch (failure.kind) {
    case 'dropped':
      return observed('publish-dropped', `${sent}, but it was dropped by ${describeRule(failure)}.`);
    case 'denied': {
      const text = joinSentences(
        `${sent}, but it was denied by ${describeRule(failure)}.`,
        describeLogin(context, message.sender?.connection),
        describeAckToSender(context.recorder.history.get(message.id)),
        'Change that rule, or the topic.',
      );
      return observed('publish-denied', text);
    }
    case 'refused':
      return observed(
        'publish-refused',
        `${sent}, but the broker answered "${failure.reason}". ${message.qos === 2 && failure.reason === 'quota exceeded' ? 'Mosquitto says that of QoS 2 messages in flight beyond its Receive Maximum (MQTT-3.3.4-7): wait for each PUBCOMP, or raise max_inflight_messages.' : "Look at the broker's own ACL and limits."}`,
      );
    case 'unreleased':
      return likely(
        'not-released',
        `${sent} at QoS 2, but has sent no PUBREL. Keep the sender's MQTT loop running, or use QoS 1.`,
        'the broker holds a message until its PUBREL, as Mosquitto does',
        'the sender connects only through this process',
      );
  }
}

/**
 * Reports that the proxy renamed the topic. `arrivesAs` is the name under which a subscriber got it, or would
 * get it.
 */
export function renameFindings(evidence: Evidence, arrivesAs: string, hasArrived = false): Finding[] {
  const { asked, message } = evidence;
  if (!message?.sender || message.senderTopic !== asked || arrivesAs === asked) return [];
  const { rule, schemaFailure } = message.renamedBy ?? {};
  const published = describePublish(evidence, message);
  const text =
    schemaFailure === undefined
      ? joinSentences(
          `${published}, and the proxy renamed it to ${quoted(arrivesAs)}${rule === undefined ? '' : ` (${rule})`}.`,
          !hasArrived && 'Subscribe to that name.',
        )
      : `${published}, but it failed a schema (${schemaFailure}), so it was sent to ${quoted(arrivesAs)} instead. Correct the payload, or the schema.`;
  return [observed('renamed', text)];
}

/** Reports that, since the last message, publishing has begun on a topic with nearly the same name. */
export function senderChangedTopic(evidence: Evidence, device: Device | undefined): Finding[] {
  const { topic, message, recorder, ago } = evidence;
  if (!message?.sender) return [];
  const { topics, prefixLearner } = recorder.model;
  const { clientId, connection } = message.sender;
  const wasRegular = (topics.find(topic)?.published.count ?? 0) > 1;
  const prefix = prefixLearner.prefixOf(message.sender);
  const oldTopic = withoutPrefix(prefix, topic);
  const normalized = normalizeName(topic);
  for (const { name, lastPublished, published: rate } of topics.all()) {
    if (!lastPublished?.sender || rate.first <= message.time || !name.startsWith(prefix)) continue;
    if (!mayNearlyMatch(normalized, normalizeName(name)) || device?.latest.session.covers(name)) continue;
    // One device may well publish both `state` and `stats`. So a typo is only suspected if the client
    // published the old topic repeatedly, and began the new one on another connection.
    const hasReconnected =
      wasRegular &&
      lastPublished.sender.clientId === clientId &&
      lastPublished.sender.connection !== connection;
    const mistake =
      name === topic
        ? undefined
        : (hasReconnected ? nearMiss : obviousMistake)(oldTopic, withoutPrefix(prefix, name));
    if (mistake === undefined) continue;
    const text = `Since the last message on ${quoted(oldTopic)}, ${ago(message.time)}, ${nameOf(lastPublished.sender)} has begun to publish ${quoted(withoutPrefix(prefix, name))}: ${mistake}. Correct the topic, or the filter.`;
    return [likely('filter-near-miss', text, Assumption.intendedTopic)];
  }
  return [];
}
