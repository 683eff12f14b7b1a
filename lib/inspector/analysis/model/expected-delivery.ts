// What the broker must do with one message for one client id, by the rules of MQTT.

import type { Connection } from '../../store/connection.js';
import { lifetimeOf, type Message, type Sender } from './message.js';
import type { Filter } from './session.js';

/** A PUBLISH's fixed header, and the lengths of its topic and its properties, at their shortest. */
const LEAST_OVERHEAD = 5;
/** A topic alias goes no further than the broker. */
const ALIAS_BYTES = 3;

/** `stay` is the connection that it was, or would have been, sent on, or else the one that had left. */
export type Fate =
  | { readonly kind: 'due'; readonly stay: Connection; readonly filter: Filter; readonly qos: number }
  | { readonly kind: 'too-large'; readonly stay: Connection; readonly size: number }
  | {
      readonly kind: 'queued' | 'not-queued' | 'no-local' | 'shared' | 'retain-declined';
      readonly stay: Connection;
      readonly filter: Filter;
    }
  | { readonly kind: 'expired'; readonly stay: Connection; readonly waited: number }
  | { readonly kind: 'session-ended'; readonly stay: Connection; readonly next: Connection | undefined }
  | { readonly kind: 'no-filter' }
  | { readonly kind: 'unknown'; readonly stay: Connection };

/** Whether the message cannot have been sent to the client. */
export function isRuledOut(fate: Fate): boolean {
  // Mosquitto 2.0 sends a group's new member what is retained, against the specification.
  if (fate.kind === 'retain-declined') return fate.filter.share === undefined;
  return fate.kind !== 'due' && fate.kind !== 'shared' && fate.kind !== 'unknown';
}

function isSameClient(one: Sender, other: Sender): boolean {
  if (one.connection === other.connection) return true;
  return one.clientId !== '' && one.clientId === other.clientId && one.username === other.username;
}

function sending(message: Message, connection: Connection, filter: Filter, waited: number): Fate {
  if (waited > lifetimeOf(message)) return { kind: 'expired', stay: connection, waited };
  const qos = Math.min(message.qos, filter.qos);
  const properties = Math.max(message.properties.length - ALIAS_BYTES, 0);
  const size =
    LEAST_OVERHEAD + Buffer.byteLength(message.topic) + (qos > 0 ? 2 : 0) + properties + message.size;
  return size > connection.stay.maximumPacketSize
    ? { kind: 'too-large', stay: connection, size }
    : { kind: 'due', stay: connection, filter, qos };
}

/** By the subscriptions that it had when the message came. */
export function byRouting(message: Message, stays: readonly Connection[], now: number): Fate {
  const { order, sender } = message;
  const index = stays.findLastIndex(({ stay }) => (stay.arrived?.order ?? Infinity) < order);
  const [stay, next] = [stays[index], stays[index + 1]];
  if (!stay) {
    const isFirst = !next || (next.session.isSeenWhole && !next.stay.hasLostPast);
    return isFirst ? { kind: 'no-filter' } : { kind: 'unknown', stay: next };
  }
  const { session } = stay;
  const { left, sessionEnd } = stay.stay;
  const isAway = left !== undefined && left.order <= order;
  const hasEnded = isAway && (next ? next.session !== session : now >= (sessionEnd ?? Infinity));
  const filters = session
    .everMatching(message.topic)
    .filter(({ since, until }) => since.order < order && order < (until?.order ?? Infinity))
    .sort((one, other) => other.qos - one.qos);
  const [first] = filters;
  const isKnown = session.isSeenWhole && !session.isShortened && session.forgottenUntil < order;
  if (hasEnded && (first || !isKnown)) return { kind: 'session-ended', stay, next };
  if (!first) return isKnown ? { kind: 'no-filter' } : { kind: 'unknown', stay };

  const isOwn = sender !== undefined && stays.some((one) => isSameClient(one.sender, sender));
  const usable = filters.filter(({ noLocal }) => !(noLocal && isOwn));
  const filter = usable.find(({ share }) => share === undefined);
  const shared = usable.find(({ share }) => share !== undefined);
  if (!filter)
    return shared ? { kind: 'shared', stay, filter: shared } : { kind: 'no-local', stay, filter: first };
  if (!isAway) return sending(message, stay, filter, 0);

  // A message from elsewhere may have had a higher QoS than its deliveries show.
  if (sessionEnd === undefined || (!sender && message.qos === 0 && filter.qos > 0))
    return { kind: 'unknown', stay };
  if (message.qos === 0 || filter.qos === 0) return { kind: 'not-queued', stay, filter };
  const waited = (next?.stay.arrived?.time ?? now) - message.time;
  if (next) return sending(message, next, filter, waited);
  return waited > lifetimeOf(message) ? { kind: 'expired', stay, waited } : { kind: 'queued', stay, filter };
}

/** By each subscription that it has made since, if the message is the topic's retained one. */
function byRetaining(message: Message, stays: readonly Connection[]): Fate[] {
  return [...new Set(stays.map(({ session }) => session))].flatMap((session) =>
    session.everMatching(message.topic).flatMap((filter): Fate[] => {
      const moment = [filter.askedForRetained, filter.since].find((one) => one && one.order > message.order);
      const stay =
        stays.findLast((one) => (one.stay.arrived?.order ?? Infinity) < (moment?.order ?? 0)) ?? stays[0];
      if (!moment || !stay) return [];
      if (moment !== filter.askedForRetained || filter.share !== undefined)
        return [{ kind: 'retain-declined', stay, filter }];
      return [sending(message, stay, filter, message.sender ? moment.time - message.time : 0)];
    }),
  );
}

/** `stays` are the client id's connections, oldest first. No later message may have replaced a retained one. */
export function fateOf(message: Message, stays: readonly Connection[], now: number): Fate {
  const routed = byRouting(message, stays, now);
  if (routed.kind === 'due' || !message.retain || message.size === 0) return routed;
  const retained = byRetaining(message, stays);
  const fallback = routed.kind === 'no-filter' ? retained.at(-1) : undefined;
  return (
    retained.find(({ kind }) => kind === 'due') ??
    retained.find((one) => !isRuledOut(one)) ??
    fallback ??
    routed
  );
}
