// Why a client had no filter for a message.

import { topicMatches } from '../../../api.js';
import { isRetained } from '../../../packets/framing.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { nearMiss } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import { fromStored } from '../../store/stored-bytes.js';
import type { Finding } from '../../schema.js';
import { inside, nameOf, quoted, sentences, some, span } from '../wording.js';
import type { Device } from './devices.js';
import { type Evidence, nameFor } from './evidence.js';
import { described } from './sender-findings.js';

/** Where others got the message, only a filter that has had nothing counts. */
export function nearMisses(evidence: Evidence, device: Device, hasReceivers = false): Finding[] {
  const { origin, session } = device.stays.at(-1) ?? device.latest;
  if (!evidence.topic.startsWith(device.prefix)) return [];
  const topic = nameFor(evidence, device);
  return session.filters.flatMap(({ topic: given, hasHadMessage }) => {
    if (hasReceivers && hasHadMessage) return [];
    const filter = inside(device.prefix, given);
    const slip = nearMiss(filter, topic, hasReceivers) ?? nearMiss(filter, evidence.asked, hasReceivers);
    if (slip === undefined) return [];
    return {
      code: 'filter-near-miss',
      message: `${nameOf(origin)} subscribes to ${quoted(filter)}, which does not match ${quoted(topic)}: ${slip}. Correct the filter, or the topic.`,
    };
  });
}

export function refusal(evidence: Evidence, device: Device): Finding | undefined {
  const { topic, ago } = evidence;
  const { origin, session } = device.stays.at(-1) ?? device.latest;
  if (!topic.startsWith(device.prefix) || session.covers(topic)) return undefined;
  const names = [topic, nameFor(evidence, device), evidence.asked];
  const refused = session.refused.findLast((one) => names.some((name) => topicMatches(one.topic, name)));
  if (!refused) return undefined;
  const message = sentences(
    `${nameOf(origin)} asked for ${quoted(inside(device.prefix, refused.topic))} ${ago(refused.time)}, and was refused by ${refused.by}.`,
    origin.protocolVersion === 3 && 'MQTT 3.1 cannot refuse, so it was told yes.',
    'Allow that filter.',
  );
  return { code: 'subscription-refused', message };
}

/** Why the session of `left` was gone when `next` came, or is now. */
export function sessionLoss({ stay, origin, takenOverBy }: Connection, next: Connection | undefined): string {
  const { sessionExpiry = Infinity, sessionEnd = Infinity, isClean } = stay;
  if (takenOverBy && (sessionExpiry === 0 || next?.stay.isClean === true))
    return `Its session ended when ${hostAndPort(takenOverBy)} took over its client id. If that is another device, give each its own.`;
  if (sessionExpiry === 0 && origin.protocolVersion !== 5)
    return 'Its session ended when it left, since it asked for a clean one. Only a persistent session at QoS 1 or 2 keeps messages for it.';
  if (sessionExpiry === 0)
    return `Its session ended when it left, since its Session Expiry Interval was 0 or not set. ${isClean ? 'Set one, and turn Clean Start off.' : 'In MQTT 5, Clean Start off is not enough: set one.'}`;
  if (!next || next.since >= sessionEnd)
    return `Its session expired ${span(sessionExpiry)} after it left. Raise its Session Expiry Interval.`;
  return next.stay.isClean
    ? 'It came back with a clean start, which discards the session and all that was queued.'
    : 'When it came back, the broker no longer had its session: it may have restarted, or let it expire.';
}

/** For a client that had a matching filter in an earlier session, and has none in its last. */
export function notSubscribedAgain(evidence: Evidence, device: Device): Finding | undefined {
  const { topic, ago } = evidence;
  const { stays } = device;
  const index = stays.findLastIndex(({ session }) => session.everMatching(topic).length > 0);
  const [left, next] = [stays[index], stays[index + 1]];
  const [filter] = left?.session.matching(topic) ?? [];
  if (!left || !next || !filter || !stays.at(-1)?.session.isSeenWhole) return undefined;
  const message = `${nameOf(next.origin)} reconnected ${ago(next.since)} with a new session, and has not subscribed again to ${quoted(filter.asked)}. ${sessionLoss(left, next)} Subscribe on every connect.`;
  return { code: 'not-subscribed', message };
}

/** For one that had no filter when the message came, and has made one since. */
export function subscribedLate(evidence: Evidence, device: Device, message: Message): Finding | undefined {
  const { topic, recorder, ago } = evidence;
  const moments = device.stays.flatMap(({ session }) =>
    session.everMatching(topic).map(({ since }) => since),
  );
  const since = moments
    .filter(({ order }) => order > message.order)
    .sort((one, other) => one.order - other.order)[0];
  if (!since) return undefined;
  const name = quoted(nameFor(evidence, device));
  const late = `${nameOf(device.latest.origin)} subscribed ${span(since.time - message.time)} after the last message on ${name}`;
  const { retaining } = recorder.model.topics.find(topic) ?? {};
  const clearer = retaining?.sender ? nameOf(retaining.sender) : 'a client that was not seen';
  const cleared =
    retaining?.size === 0 &&
    `The retained message was cleared by ${retaining.isWill ? 'the will of ' : ''}${clearer} ${ago(retaining.time)}, with an empty payload.`;
  if (cleared && message.retain)
    return { code: 'retained-cleared', message: `${cleared} ${late}, so there was none to send.` };
  const what = message.sender
    ? `${late}. That was ${described(message)}, which was not retained.`
    : `${late}, whose publish was not seen, and was sent no retained one.`;
  const publish = message.sender && !message.isWill ? recorder.history.get(message.id) : undefined;
  const advice =
    publish && !message.retain && isRetained(fromStored(publish.bytes))
      ? 'It was sent with retain, which a rule or a handler of the proxy took off.'
      : 'Publish it with retain, or subscribe first.';
  return { code: 'subscribed-late', message: sentences(what, cleared, advice) };
}

/** Why some of its filters may be out of sight, if they may. */
export function blindSpot({ session, hasConnect }: Connection): string | undefined {
  if (!hasConnect) return 'Its connection is older than the capture.';
  if (!session.isSeenWhole)
    return 'It resumed a session that began out of sight, whose filters the proxy cannot know.';
  return session.isShortened ? 'It has more filters than are kept.' : undefined;
}

/** For a client whose last session is not known to have a matching filter. */
export function noSubscription(evidence: Evidence, device: Device): Finding[] {
  const { topic, ago } = evidence;
  const connection = device.stays.at(-1) ?? device.latest;
  const { origin, session } = connection;
  const [who, name] = [nameOf(origin), quoted(nameFor(evidence, device))];
  const slips = nearMisses(evidence, device);
  const gap = blindSpot(connection);
  if (gap !== undefined)
    return [
      ...slips,
      { code: 'unknown', message: `No filter of ${who} that is known here matches ${name}. ${gap}` },
    ];
  const left = session.everMatching(topic).at(-1);
  if (left?.until)
    return [
      {
        code: 'not-subscribed',
        message: `${who} unsubscribed from ${quoted(left.asked)} ${ago(left.until.time)}.`,
      },
    ];
  if (slips.length > 0) return slips;
  const again = notSubscribedAgain(evidence, device);
  if (again) return [again];
  if (!topic.startsWith(device.prefix))
    return [{ code: 'not-subscribed', message: `${who} gets only topics under ${quoted(device.prefix)}.` }];
  const filters = session.filters.map(({ asked }) => quoted(asked));
  const has =
    filters.length > 0 ? `subscribes only to ${some(filters)}` : 'has subscribed to nothing in this session';
  return [{ code: 'not-subscribed', message: `${who} ${has}. Subscribe it to ${name}.` }];
}
