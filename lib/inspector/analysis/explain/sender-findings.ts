// What became of a message on its way to the broker.

import { distance } from 'fastest-levenshtein';
import { endingOf } from '../diagnose/close-cause.js';
import { mayNearlyMatch, nearMiss, outlineOf, plainSlip } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { HistoryEntry } from '../../store/history.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Finding } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { inside, nameOf, quoted, ruleOf, sentences, some, span } from '../wording.js';
import type { Device } from './devices.js';
import type { Evidence, Scene } from './evidence.js';

const MAX_COMPARED_LENGTH = 256;
/** In milliseconds: a broker that hangs up over a packet does so sooner. */
const AT_ONCE = 1000;

/** Such as `the will of "door"`, to stand in a sentence. */
export function described({ sender, isWill }: Message): string {
  if (!sender) return 'a message whose publish was not seen';
  return `the ${isWill ? 'will' : 'message'} of ${nameOf(sender)}`;
}

function published({ ago }: Scene, { sender, ownTopic, time }: Message): string {
  return `${sender ? nameOf(sender) : 'Someone'} published ${quoted(ownTopic)} ${ago(time)}`;
}

async function nearestTopics({ asked, prefix = '', recorder }: Evidence): Promise<string[]> {
  const pace = new TimeSlicer();
  const near: { name: string; edits: number }[] = [];
  for (const topic of recorder.model.topics.all()) {
    const name = inside(prefix, topic.name);
    if (
      !topic.last ||
      !topic.name.startsWith(prefix) ||
      Math.max(name.length, asked.length) > MAX_COMPARED_LENGTH
    )
      continue;
    const isSlip = name.endsWith(`/${asked}`) || nearMiss(asked, name) !== undefined;
    const edits = isSlip ? 0 : distance(asked.toLowerCase(), name.toLowerCase());
    if (edits <= asked.length / 2) near.push({ name, edits });
    if (pace.shouldYield) await pace.yieldToRelay();
  }
  return near
    .sort((one, other) => one.edits - other.edits)
    .slice(0, 3)
    .map(({ name }) => quoted(name));
}

export async function notPublished(evidence: Evidence, willNote: string | undefined): Promise<Finding> {
  if (evidence.asked.startsWith('$SYS/'))
    return {
      code: 'not-published',
      message: `Only the broker publishes ${quoted(evidence.asked)}, and it was not seen to send that to any client.`,
    };
  const nearest = willNote === undefined ? await nearestTopics(evidence) : [];
  const hint =
    nearest.length > 0
      ? `The nearest topics that were: ${some(nearest)}.`
      : 'Check that the sender is connected.';
  const message = sentences(
    `Nobody was seen to publish ${quoted(evidence.asked)}.`,
    willNote ?? hint,
    'A client that goes around the proxy is not seen.',
  );
  return { code: 'not-published', message };
}

function whatSenderHeard(publish: HistoryEntry | undefined): string | undefined {
  if (!publish) return undefined;
  const { protocolVersion } = publish.origin;
  if (publish.qos === 0) return 'At QoS 0 the sender is told nothing.';
  if (publish.ackMs === undefined) return 'The sender has had no acknowledgement.';
  if (protocolVersion === 5) return 'The sender was told so.';
  return `MQTT ${VERSION_NAMES[protocolVersion]} cannot refuse a message, so the sender was told that it succeeded.`;
}

/** For a message with a defect, or behind a packet with one, that the broker is not known to have taken. */
function invalid(scene: Scene, message: Message): Finding | undefined {
  const { connections, history } = scene.recorder;
  const { closed, recentDefect } = connections.find(message.sender?.connection ?? 0) ?? {};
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
  const which = recentDefect.id === message.id ? 'but' : 'behind a bad packet, in which';
  return {
    code: 'invalid-packet',
    message: `${published(scene, message)}, ${which} ${fault} (${clause}). That ended its connection. Mend what sends that packet.`,
  };
}

/**
 * For a message that the broker answered by hanging up, as Mosquitto does above its `max_qos`. At QoS 0 that shows only
 * if it `isMissed` by a subscriber.
 */
export function rebuffed(scene: Scene, message: Message, isMissed = false): Finding | undefined {
  const { connections, history } = scene.recorder;
  const sender = connections.find(message.sender?.connection ?? 0);
  const publish = message.isWill ? undefined : history.get(message.id);
  if (sender?.closed?.by !== 'broker' || !publish || publish.ackMs !== undefined) return undefined;
  if (publish.qos === 0 && !isMissed) return undefined;
  const after = sender.closedAt - publish.time;
  if (after > AT_ONCE || endingOf(sender)?.code === 'taken-over') return undefined;
  return {
    code: 'publish-dropped',
    message: `${published(scene, message)} at QoS ${message.qos}, in ${publish.size} bytes, but ${span(after)} later, before that was ${isMissed ? 'passed on' : 'acknowledged'}, ${sender.closed.message}. Look in its log for a limit on QoS, size or retain, its ACL, or a restart.`,
  };
}

/** Defined if the message did not get into the broker, or is held there. Ask only of one that nobody got. */
export function lostPublish(scene: Scene, message: Message): Finding | undefined {
  const { hitch } = message;
  const flawed = hitch?.kind === 'denied' ? undefined : invalid(scene, message);
  const fatal = flawed ?? (!hitch || hitch.kind === 'unreleased' ? rebuffed(scene, message) : undefined);
  if (fatal || !hitch) return fatal;
  const sent = published(scene, message);
  switch (hitch.kind) {
    case 'dropped':
      return { code: 'publish-dropped', message: `${sent}, but it was dropped by ${ruleOf(hitch)}.` };
    case 'denied': {
      const heard = whatSenderHeard(scene.recorder.history.get(message.id));
      const text = sentences(
        `${sent}, but it was denied by ${ruleOf(hitch)}.`,
        heard,
        'Change that rule, or the topic.',
      );
      return { code: 'publish-denied', message: text };
    }
    case 'refused':
      return {
        code: 'publish-refused',
        message: `${sent}, but the broker answered "${hitch.reason}". ${message.qos === 2 && hitch.reason === 'quota exceeded' ? 'Mosquitto says that of QoS 2 messages in flight beyond its Receive Maximum (MQTT-3.3.4-7): wait for each PUBCOMP, or raise max_inflight_messages.' : "Look at the broker's own ACL and limits."}`,
      };
    case 'unreleased':
      return {
        code: 'not-released',
        message: `${sent} at QoS 2, but has sent no PUBREL, and the broker holds the message until it does. Keep the sender's MQTT loop running, or use QoS 1.`,
      };
  }
}

/** `arrivesAs` is the name under which a subscriber got it, or would. */
export function renaming(evidence: Evidence, arrivesAs: string, hasArrived = false): Finding[] {
  const { asked, message } = evidence;
  if (!message?.sender || message.ownTopic !== asked || arrivesAs === asked) return [];
  const text = `${published(evidence, message)}, and the proxy renamed it to ${quoted(arrivesAs)}.`;
  return [{ code: 'renamed', message: sentences(text, !hasArrived && 'Subscribe to that name.') }];
}

/** For a sender that has since gone on under a name that is nearly the same. */
export function movedOn(evidence: Evidence, device: Device | undefined): Finding[] {
  const { topic, message, recorder, ago } = evidence;
  if (!message?.sender) return [];
  const { topics, tenancy } = recorder.model;
  const { clientId, connection } = message.sender;
  const wasRegular = (topics.find(topic)?.published.count ?? 0) > 1;
  const prefix = tenancy.prefixOf(message.sender);
  const [old, outline] = [inside(prefix, topic), outlineOf(topic)];
  for (const { name, sent, published: rate } of topics.all()) {
    if (!sent?.sender || rate.first <= message.time || !name.startsWith(prefix)) continue;
    if (!mayNearlyMatch(outline, outlineOf(name)) || device?.latest.session.covers(name)) continue;
    // One firmware may well publish both `state` and `stats`, so a typo takes a new start.
    const isNewStart =
      wasRegular && sent.sender.clientId === clientId && sent.sender.connection !== connection;
    const slip = name === topic ? undefined : (isNewStart ? nearMiss : plainSlip)(old, inside(prefix, name));
    if (slip === undefined) continue;
    const text = `Since the last message on ${quoted(old)}, ${ago(message.time)}, ${nameOf(sent.sender)} has begun to publish ${quoted(inside(prefix, name))}: ${slip}. Correct the topic, or the filter.`;
    return [{ code: 'filter-near-miss', message: text }];
  }
  return [];
}
