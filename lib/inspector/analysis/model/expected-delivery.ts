// Works out what the broker should do with one message for one client id, according to the MQTT
// specification.

import type { Connection } from '../../store/connection.js';
import { lifetimeOf, type Message, type Sender } from './message.js';
import type { Filter } from './session.js';

/** The smallest size of a PUBLISH's fixed header plus the length fields of its topic and its properties. */
const MIN_PUBLISH_OVERHEAD = 5;
/** The size of a Topic Alias property, which the broker does not pass on to subscribers. */
const ALIAS_BYTES = 3;

/**
 * What should happen to a message for one client:
 * - `due`: the broker should send it.
 * - `too-large`: it exceeds the client's Maximum Packet Size.
 * - `queued`, `not-queued`: the client was offline with a session, and the broker does or does not queue it.
 * - `no-local`: the client published it, and subscribed with No Local.
 * - `shared`: only a shared subscription matches, so another member of the group may get it. `ifChosen` is what should
 *   happen if the broker chooses this member.
 * - `retain-declined`: it is retained, but the later subscription did not ask for retained messages.
 * - `expired`: its Message Expiry Interval passed first.
 * - `session-ended`: the client was offline, and its session ended. `next` is its next connection, if any.
 * - `no-filter`: no subscription matched.
 * - `unknown`: the model lacks the information to decide.
 *
 * `connection` is the one on which the message was or would have been sent, or else the one that had closed.
 */
export type ExpectedDelivery =
  | { readonly kind: 'due'; readonly connection: Connection; readonly filter: Filter; readonly qos: number }
  | { readonly kind: 'too-large'; readonly connection: Connection; readonly size: number }
  | {
      readonly kind: 'queued' | 'not-queued' | 'no-local' | 'retain-declined';
      readonly connection: Connection;
      readonly filter: Filter;
    }
  | {
      readonly kind: 'shared';
      readonly connection: Connection;
      readonly filter: Filter;
      readonly ifChosen: ExpectedDelivery;
    }
  | { readonly kind: 'expired'; readonly connection: Connection; readonly waited: number }
  | { readonly kind: 'session-ended'; readonly connection: Connection; readonly next: Connection | undefined }
  | { readonly kind: 'no-filter' }
  | { readonly kind: 'unknown'; readonly connection: Connection };

/** Whether the message cannot have been sent to the client. */
export function isRuledOut(expected: ExpectedDelivery): boolean {
  // Mosquitto 2.0 sends retained messages to a new shared subscription, although the specification forbids
  // it.
  if (expected.kind === 'retain-declined') return expected.filter.share === undefined;
  return expected.kind !== 'due' && expected.kind !== 'shared' && expected.kind !== 'unknown';
}

function isSameClient(a: Sender, b: Sender): boolean {
  if (a.connection === b.connection) return true;
  return a.clientId !== '' && a.clientId === b.clientId && a.username === b.username;
}

/** The result for a message that matches `filter`: it is due, unless it has expired or is too large. */
function expectedOnMatch(
  message: Message,
  connection: Connection,
  filter: Filter,
  waited: number,
): ExpectedDelivery {
  if (waited > lifetimeOf(message)) return { kind: 'expired', connection, waited };
  const qos = Math.min(message.qos, filter.qos);
  const properties = Math.max(message.properties.length - ALIAS_BYTES, 0);
  const size =
    MIN_PUBLISH_OVERHEAD + Buffer.byteLength(message.topic) + (qos > 0 ? 2 : 0) + properties + message.size;
  return size > connection.brokerSide.maximumPacketSize
    ? { kind: 'too-large', connection, size }
    : { kind: 'due', connection, filter, qos };
}

/** The result for a message that matches `filter` after `connection` has ended, and before `next` resumes its session. */
function expectedWhileAway(
  message: Message,
  filter: Filter,
  connection: Connection,
  next: Connection | undefined,
  now: number,
): ExpectedDelivery {
  // If the publish was not seen, its QoS may have been higher than that of its deliveries.
  const isQosKnown = message.sender !== undefined || message.qos > 0 || filter.qos === 0;
  if (connection.brokerSide.sessionExpiresAt === undefined || !isQosKnown)
    return { kind: 'unknown', connection };
  if (message.qos === 0 || filter.qos === 0) return { kind: 'not-queued', connection, filter };
  const waited = (next?.brokerSide.acceptedAt?.time ?? now) - message.time;
  if (next) return expectedOnMatch(message, next, filter, waited);
  return waited > lifetimeOf(message)
    ? { kind: 'expired', connection, waited }
    : { kind: 'queued', connection, filter };
}

/** The result according to the subscriptions that the client had when the message reached the broker. */
export function expectedByRouting(
  message: Message,
  connections: readonly Connection[],
  now: number,
): ExpectedDelivery {
  const { order, sender } = message;
  // Find the last connection that the broker accepted before the message, and the connection after it.
  const index = connections.findLastIndex(
    ({ brokerSide }) => (brokerSide.acceptedAt?.order ?? Infinity) < order,
  );
  const connection = connections[index];
  const next = connections[index + 1];
  if (!connection) {
    const isFirst = !next || (next.session.isFullyKnown && !next.brokerSide.hasForgottenPredecessors);
    return isFirst ? { kind: 'no-filter' } : { kind: 'unknown', connection: next };
  }
  const { session } = connection;
  const { endedAt, sessionExpiresAt } = connection.brokerSide;
  const isOffline = endedAt !== undefined && endedAt.order <= order;
  const hasEnded = isOffline && (next ? next.session !== session : now >= (sessionExpiresAt ?? Infinity));
  const filters = session.matchingAt(message.topic, order).sort((a, b) => b.qos - a.qos);
  const [first] = filters;
  const isKnown = session.isFullyKnown && !session.isShortened && session.forgottenUntil < order;
  if (hasEnded && (first || !isKnown)) return { kind: 'session-ended', connection, next };
  if (!first) return isKnown ? { kind: 'no-filter' } : { kind: 'unknown', connection };

  const isOwnMessage =
    sender !== undefined && connections.some((candidate) => isSameClient(candidate.sender, sender));
  const usable = filters.filter(({ noLocal }) => !(noLocal && isOwnMessage));
  const filter = usable.find(({ share }) => share === undefined) ?? usable[0];
  if (!filter) return { kind: 'no-local', connection, filter: first };
  const expected = isOffline
    ? expectedWhileAway(message, filter, connection, next, now)
    : expectedOnMatch(message, connection, filter, 0);
  return filter.share === undefined ? expected : { kind: 'shared', connection, filter, ifChosen: expected };
}

/** The result for each subscription made after the message, assuming that it is the topic's retained message. */
function expectedAsRetained(message: Message, connections: readonly Connection[]): ExpectedDelivery[] {
  return [...new Set(connections.map(({ session }) => session))].flatMap((session) =>
    session.everMatching(message.topic).flatMap((filter): ExpectedDelivery[] => {
      const moment = [filter.retainedRequestedAt, filter.since].find(
        (candidate) => candidate && candidate.order > message.order,
      );
      const connection =
        connections.findLast(
          ({ brokerSide }) => (brokerSide.acceptedAt?.order ?? Infinity) < (moment?.order ?? 0),
        ) ?? connections[0];
      if (!moment || !connection) return [];
      if (moment !== filter.retainedRequestedAt || filter.share !== undefined)
        return [{ kind: 'retain-declined', connection, filter }];
      return [expectedOnMatch(message, connection, filter, message.sender ? moment.time - message.time : 0)];
    }),
  );
}

/**
 * Combines normal routing with the delivery of retained messages. `connections` are those of one client id,
 * oldest first. If the message is retained, the caller must make sure that no later message has replaced it.
 */
export function expectedDelivery(
  message: Message,
  connections: readonly Connection[],
  now: number,
): ExpectedDelivery {
  const routed = expectedByRouting(message, connections, now);
  if (routed.kind === 'due' || !message.retain || message.size === 0) return routed;
  const retained = expectedAsRetained(message, connections);
  const fallback = routed.kind === 'no-filter' ? retained.at(-1) : undefined;
  return (
    retained.find(({ kind }) => kind === 'due') ??
    retained.find((result) => !isRuledOut(result)) ??
    fallback ??
    routed
  );
}
