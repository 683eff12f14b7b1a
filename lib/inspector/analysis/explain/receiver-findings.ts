// Puts into words why the broker did not send a message to one client.

import { type Fate, fateOf } from '../model/expected-delivery.js';
import { lifetimeOf, type Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, sentences, span } from '../wording.js';
import { ofEnding } from './client-findings.js';
import type { Device } from './devices.js';
import { type Evidence, nameFor } from './evidence.js';
import { blindSpot, noSubscription, refusal, sessionLoss, subscribedLate } from './filter-findings.js';
import { described, rebuffed, renaming } from './sender-findings.js';

/** Mosquitto's window, and the smallest among the common brokers. */
const USUAL_WINDOW = 20;
/** In milliseconds: a message takes less to pass a broker. */
const PASSAGE = 1000;

type Of<Kind extends Fate['kind']> = Fate & { readonly kind: Kind };

/** Defined if it is not connected. A bad packet, a refusal or an outage is the cause itself. */
export function absence(evidence: Evidence, { latest }: Device, note?: string): Finding | undefined {
  const { origin, closed, closedAt, isAccepted } = latest;
  const ending = ofEnding(evidence, latest);
  if (!closed || !ending) return undefined;
  if (!isAccepted || ending.code === 'invalid-packet') return ending;
  const isTold = ending.code === 'client-left' || ending.code === 'unknown';
  const message = sentences(
    `${nameOf(origin)} is not connected.`,
    isTold ? `It left ${evidence.ago(closedAt)}: ${closed.message}.` : ending.message,
    note,
  );
  return { code: 'client-left', message };
}

/** The model says that it was to be sent. */
function missing(evidence: Evidence, message: Message, { stay, filter, qos }: Of<'due'>): Finding {
  const { recorder, now, ago } = evidence;
  const { origin, closed, closedAt, target } = stay;
  const { inFlight, receiveMaximum } = stay.stay;
  const who = nameOf(origin);
  const due = `${who} subscribes to ${quoted(filter.asked)}, and ${message.isWill ? `${described(message)} was due` : 'a message passed'} ${ago(message.time)}`;
  const unknown = (text: string): Finding => ({ code: 'unknown', message: `${due}, but ${text}` });
  if (!recorder.history.isCompleteSince(Math.max(message.order, filter.since.order)))
    return unknown(
      'it has left the history, so what became of it is not known. A larger MPROXY_INSPECTOR_BUFFER keeps more.',
    );
  if (qos > 0 && inFlight >= Math.min(receiveMaximum, USUAL_WINDOW))
    return {
      code: 'window-full',
      message: `${due}, but the client has not acknowledged ${inFlight} earlier ${inFlight === 1 ? 'one' : 'ones'}, and the broker waits for that${inFlight >= receiveMaximum ? `, since its Receive Maximum is ${receiveMaximum}` : ''}. Look for what blocks the client's message handler.`,
    };
  const hangUp = rebuffed(evidence, message, true);
  if (hangUp) return hangUp;
  if (!recorder.isLive && now - message.time < PASSAGE) return unknown('the capture ends too soon to tell.');
  if (message.sender?.target !== undefined && message.sender.target !== target)
    return unknown(
      `it went to ${message.sender.target}, and this client uses ${target ?? 'another broker'}.`,
    );
  const outage = recorder.brokers.lastOutage(stay) ?? -Infinity;
  if (outage >= message.time && filter.since.time > outage)
    return unknown(
      `the broker was found down ${ago(outage)}, and has not sent it since. A broker without persistence loses its retained messages in a restart.`,
    );
  const publish = message.isWill ? undefined : recorder.history.get(message.id);
  const hints = [
    closed &&
      closedAt - message.time < PASSAGE &&
      `The client left ${span(closedAt - message.time)} after it.`,
    message.sender &&
      publish?.qos !== 0 &&
      publish &&
      publish.ackMs === undefined &&
      'The broker has not acknowledged the publish.',
    filter.since.order > message.order && 'The broker may have lost its retained messages in a restart.',
    qos > 0 && inFlight > 0 && `${inFlight} earlier deliveries wait for the client's acknowledgement.`,
  ].map((hint) => (typeof hint === 'string' ? hint : undefined));
  return unknown(
    sentences(
      "the broker has not sent it on. The proxy cannot see why: look at the broker's ACL, and its limits on size and queues.",
      ...hints,
    ),
  );
}

function sharedWith(
  { trace, recorder }: Evidence,
  message: Message,
  { stay, filter }: Of<'shared'>,
): Finding {
  const { share = '', topic, asked } = filter;
  const taken = trace.receiptsOf(message).findLast(({ entry }) =>
    recorder.connections
      .find(entry.origin.connection)
      ?.session.everMatching(message.topic)
      .some((one) => one.share === share && one.topic === topic),
  );
  const shares = `${nameOf(stay.origin)} shares ${quoted(asked)} in the group ${quoted(share)}, and a message goes to only one member`;
  const who = taken ? `${nameOf(taken.entry.origin)} got this one` : 'none was seen to get this one';
  return { code: 'shared-group', message: `${shares}: ${who}. To get them all, subscribe without $share.` };
}

function sessionEnded(
  evidence: Evidence,
  device: Device,
  message: Message,
  fate: Of<'session-ended'>,
): Finding {
  const { stay, next } = fate;
  const loss = sessionLoss(stay, next);
  const gone = next ? undefined : absence(evidence, device, loss);
  const name = quoted(nameFor(evidence, device));
  const last = device.stays.at(-1)?.session;
  const text = sentences(
    `${nameOf(stay.origin)} was away when ${name} was published, ${evidence.ago(message.time)}.`,
    loss,
    next &&
      last?.isSeenWhole &&
      last.everMatching(evidence.topic).length === 0 &&
      'It has not subscribed again.',
  );
  return gone ?? { code: 'session-ended', message: text };
}

/** Defined if a connection that never asked for the topic had taken the subscriber's id when the message came. */
function usurped(evidence: Evidence, { stays }: Device, message: Message): Finding | undefined {
  const taker = stays.findLast(({ stay }) => (stay.arrived?.order ?? Infinity) < message.order);
  const loser = taker?.previous;
  if (!loser?.takenOverBy || !loser.session.covers(evidence.topic)) return undefined;
  const ending = taker?.session.everMatching(evidence.topic).length === 0 && ofEnding(evidence, loser);
  return ending && ending.code === 'taken-over'
    ? {
        ...ending,
        message: `${ending.message} Its subscription was lost with that, before the message came.`,
      }
    : undefined;
}

function hadNoFilter(evidence: Evidence, device: Device, message: Message): Finding[] {
  const late = subscribedLate(evidence, device, message);
  if (late) return [usurped(evidence, device, message), late].filter((one) => one !== undefined);
  const { latest, attempts } = device;
  const wasThere = latest.isAccepted && latest.closedAt > message.time && !latest.closed?.defect;
  // In a loop of reconnects, it is caught between two.
  const felled = attempts
    .slice(0, 2)
    .find(({ recentDefect, closed }) => recentDefect?.type === 'subscribe' && closed?.defect);
  const cause =
    (wasThere ? undefined : absence(evidence, device)) ??
    (felled && ofEnding(evidence, felled)) ??
    refusal(evidence, device);
  return cause
    ? [cause]
    : [...renaming(evidence, nameFor(evidence, device)), ...noSubscription(evidence, device)];
}

function outOfSight(evidence: Evidence, device: Device, message: Message, stay: Connection): Finding[] {
  const isCovered = device.stays.some(({ session }) => session.everMatching(evidence.topic).length > 0);
  const gap = blindSpot(stay);
  // That it has no such filter, or has had it only since, is true whatever came before.
  const isNewer = gap === undefined && stay.session.began.order > message.order;
  if (!isCovered || isNewer) return hadNoFilter(evidence, device, message);
  const why = gap ?? 'What it had subscribed to then, or the QoS of that message, is not known.';
  const text = `${nameOf(stay.origin)} was not seen to get ${described(message)}, ${evidence.ago(message.time)}. ${why}`;
  return [
    { code: 'unknown', message: text },
    ...[absence(evidence, device)].filter((one) => one !== undefined),
  ];
}

function ofFate(
  evidence: Evidence,
  device: Device,
  message: Message,
  fate: Exclude<Fate, Of<'no-filter' | 'unknown'>>,
): Finding {
  const who = nameOf(fate.stay.origin);
  const name = quoted(nameFor(evidence, device));
  const when = evidence.ago(message.time);
  switch (fate.kind) {
    case 'due':
      return missing(evidence, message, fate);
    case 'shared':
      return sharedWith(evidence, message, { ...fate, kind: 'shared' });
    case 'session-ended':
      return sessionEnded(evidence, device, message, fate);
    case 'queued': {
      const note = 'Its session lasts, so the broker should hold the message until it is back.';
      return (
        absence(evidence, device, note) ?? { code: 'client-left', message: `${who} is reconnecting. ${note}` }
      );
    }
    case 'not-queued': {
      const weak =
        message.qos === 0
          ? 'it was published at QoS 0'
          : `its subscription to ${quoted(fate.filter.asked)} has QoS 0`;
      const text = `${who} was away when ${name} was published, ${when}. Its session lasts, but ${weak}, and QoS 0 is not queued. Use QoS 1 for both the publish and the subscription.`;
      return { code: 'not-queued', message: text };
    }
    case 'expired':
      return {
        code: 'expired',
        message: `The message on ${name} expired before ${who} could get it: its Message Expiry Interval is ${span(lifetimeOf(message))}, and it ${message.retain ? 'was retained' : 'waited'} for ${span(fate.waited)}.`,
      };
    case 'no-local':
      return {
        code: 'no-local',
        message: `${who} published ${name} itself, ${when}, and subscribes to ${quoted(fate.filter.asked)} ${fate.stay.stay.isBridge ? 'as a bridge' : 'with No Local'}, which keeps a client's own messages from it.`,
      };
    case 'retain-declined': {
      const { asked, share, retainHandling } = fate.filter;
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
        message: `The message takes at least ${fate.size} bytes, and ${who} has a Maximum Packet Size of ${fate.stay.stay.maximumPacketSize}, so the broker discards it. Raise that, or send less.`,
      };
  }
}

/** The model has a client's last few connections, and the list of closed ones may still have those before. */
function staysSince({ order }: Message, { stays, attempts }: Device): readonly Connection[] {
  const { arrived, hasLostPast = false } = stays[0]?.stay ?? {};
  if (!hasLostPast || !arrived || arrived.order < order) return stays;
  const earlier = attempts.filter(({ stay }) => stay.arrived && stay.arrived.order < arrived.order);
  return [...earlier.reverse(), ...stays];
}

/** For a client that was not seen to be sent the message. */
export function notSent(evidence: Evidence, device: Device, message: Message): Finding[] {
  const fate = fateOf(message, staysSince(message, device), evidence.now);
  if (fate.kind === 'no-filter') return hadNoFilter(evidence, device, message);
  if (fate.kind === 'unknown') return outOfSight(evidence, device, message, fate.stay);
  return [ofFate(evidence, device, message, fate)];
}
