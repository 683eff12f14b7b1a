// Findings about why a client's connections ended. If no side gave a reason, these list what was unanswered or unusual
// on the connection, and what the client's recent closes have in common. They never pick one packet to blame.

import type { Connection } from '../../store/connection.js';
import { IMMEDIATE_CLOSE_MS, type UnansweredPacket } from '../../store/last-packets.js';
import type { Finding, FindingCode } from '../../schema.js';
import { likely } from '../certainty.js';
import { closeCauseOf } from '../diagnose/close-cause.js';
import { formatDuration, joinSentences, nameOf, quoted } from '../wording.js';
import type { Device } from './devices.js';
import type { QueryContext } from './evidence.js';

/** How many of a client's closes are compared with each other. */
const MAX_COMPARED = 8;
const MIN_IDLE_CLOSES = 3;
const MIN_IDLE_MS = 1000;
/** A client that is back within this time did not mean to leave. */
const RECONNECT_MS = 15_000;

const VERBS: Partial<Record<FindingCode, string>> = {
  'client-left': 'left',
  'hung-up-on-delivery': 'left',
  'taken-over': 'lost its client id to another connection',
};

/** Explains why a connection closed. Returns undefined while it is open. */
export function closeFinding({ recorder, ago }: QueryContext, connection: Connection): Finding | undefined {
  const closeCause = closeCauseOf(connection);
  if (!closeCause) return undefined;
  const { origin, closedAt, isAccepted, closed } = connection;
  const { cause, advice, certainty, assumes } = closeCause;
  if (closeCause.code === 'unknown' && recorder.brokers.wasClosedByOutage(connection))
    return likely(
      'thrown-out',
      `${nameOf(origin)} lost its connection ${ago(closedAt)}, when the broker went down: it could not be reached just after.`,
      'the close and the outage have the same cause',
    );
  const code = closeCause.code === 'version-refused' ? 'client-refused' : closeCause.code;
  const verb = closed?.by === 'client' && closed.code.startsWith('client-') ? 'left' : 'was disconnected';
  const what = isAccepted
    ? `${VERBS[code] ?? verb} ${ago(closedAt)}:`
    : `tried to connect ${ago(closedAt)}, but`;
  return { code, message: joinSentences(`${nameOf(origin)} ${what} ${cause}.`, advice), certainty, assumes };
}

/** Describes a packet without its size, so that packets which differ only in their payload read the same. */
function describeKind({ type, topic, qos, retain }: UnansweredPacket): string {
  if (type !== 'publish') return `${type.toUpperCase()} for ${quoted(topic)}`;
  return `${retain ? 'retained ' : ''}PUBLISH to ${quoted(topic)} at QoS ${qos}`;
}

/** Lists the packets that the broker had not answered when it closed the connection. */
export function describeUnanswered({ lastPackets: { unanswered } }: Connection): string | undefined {
  const largest = new Map<string, number>();
  for (const packet of unanswered) {
    const kind = describeKind(packet);
    largest.set(kind, Math.max(largest.get(kind) ?? 0, packet.size));
  }
  if (largest.size === 0) return undefined;
  const list = Array.from(largest, ([kind, size]) => `${kind} (${size} bytes)`).join('; ');
  const which = largest.size === 1 ? 'That' : 'Any of those';
  return `The broker had answered nothing since: ${list}. ${which} may or may not be the cause.`;
}

/** Describes the other clients that the broker closed at the same time. */
function describeOtherCloses({ recorder }: QueryContext, connection: Connection): string | undefined {
  const { origin, closedAt, target } = connection;
  const others = recorder.connections
    .all()
    .filter((other) => other.target === target && other.isAccepted && other !== connection)
    .filter((other) => origin.clientId === '' || other.origin.clientId !== origin.clientId);
  const closedToo = others.filter(
    (other) =>
      other.closed?.code === 'broker-closed' && Math.abs(other.closedAt - closedAt) < IMMEDIATE_CLOSE_MS,
  );
  const hasSurvivor = others.some(
    (other) => other.since < closedAt && other.closedAt >= closedAt + IMMEDIATE_CLOSE_MS,
  );
  if (hasSurvivor) return 'Other clients of that broker stayed connected.';
  return closedToo.length > 0
    ? `The broker closed ${closedToo.length} more within a second, so it may have restarted, or the network path to it failed.`
    : undefined;
}

function silenceBefore({ closedAt, lastPackets }: Connection): number {
  return closedAt - lastPackets.lastAt;
}

/** Returns the newest closes if each came without a DISCONNECT and after the same silence, as a timer would cause. */
function closesAfterSameSilence(closes: readonly Connection[]): readonly Connection[] {
  const silence = closes[0] ? silenceBefore(closes[0]) : 0;
  const isAlike = (connection: Connection): boolean =>
    (connection.closed?.code === 'client-closed' || connection.closed?.code === 'broker-closed') &&
    Math.abs(silenceBefore(connection) - silence) <= Math.max(silence / 10, 250);
  const firstUnlike = closes.findIndex((connection) => !isAlike(connection));
  const alike = firstUnlike === -1 ? closes : closes.slice(0, firstUnlike);
  return silence >= MIN_IDLE_MS && alike.length >= MIN_IDLE_CLOSES ? alike : [];
}

function describeSharedPacket(closes: readonly Connection[]): string | undefined {
  const [first = [], ...others] = closes.map(({ lastPackets }) => lastPackets.unanswered.map(describeKind));
  const shared = [...new Set(first)].filter((kind) => others.every((kinds) => kinds.includes(kind)));
  if (others.length === 0 || shared.length === 0) return undefined;
  return `Each time, this was unanswered: ${shared.join('; ')}.`;
}

/** Adds the circumstances to a close for which no side gave a reason. `closes` ended alike, and are newest first. */
function withCircumstances(
  context: QueryContext,
  finding: Finding,
  [connection, ...earlier]: readonly [Connection, ...Connection[]],
  { attempts }: Device,
): Finding {
  const { origin, closed, closedAt, keepalive, brokerSide } = connection;
  const closes = [connection, ...earlier].slice(0, MAX_COMPARED);
  const idle = closesAfterSameSilence(closes);
  const silence = silenceBefore(connection);
  const sameSilence = `${idle.length} connections in a row ended after the same ${formatDuration(silence)} of silence`;
  // A sensor that goes to sleep after each report ends its connections in the same way, but stays away.
  const reconnectsAtOnce = idle
    .slice(1)
    .every((one) =>
      attempts.some(({ since }) => since >= one.closedAt && since - one.closedAt < RECONNECT_MS),
    );
  if (idle.length > 0 && reconnectsAtOnce && (keepalive === 0 || 1000 * keepalive > silence))
    return likely(
      'idle-timeout',
      `${nameOf(origin)} lost its connection ${context.ago(closedAt)}: ${sameSilence}, with no DISCONNECT. A load balancer, proxy or firewall between this proxy and the ${closed?.by ?? 'client'} may close idle connections. Raise its timeout, or set the client's keep-alive (now ${keepalive} s) below it.`,
      `the ${closed?.by ?? 'client'} does not close them itself`,
    );
  const isByBroker = finding.code === 'unknown';
  const message = joinSentences(
    finding.message,
    describeUnanswered(connection),
    isByBroker &&
      brokerSide.inFlight > 0 &&
      `The client had not acknowledged ${brokerSide.inFlight} of its deliveries.`,
    idle.length > 0 && `${sameSilence}.`,
    earlier.length > 0 && `${earlier.length + 1} of its last ${attempts.length} connections ended this way.`,
    describeSharedPacket(closes),
    isByBroker && describeOtherCloses(context, connection),
    isByBroker &&
      "No packet broke a rule of MQTT. Look in the broker's log for its ACL, a limit, or the same id on a client that does not use this process.",
  );
  return { ...finding, message };
}

/** Returns one finding for each distinct cause among the device's closes, newest first. */
export function closeFindings(context: QueryContext, device: Device): { finding: Finding; time: number }[] {
  const { attempts } = device;
  const byCode = new Map<FindingCode, { finding: Finding; closes: [Connection, ...Connection[]] }>();
  for (const connection of attempts) {
    const finding = closeFinding(context, connection);
    if (!finding) continue;
    const known = byCode.get(finding.code);
    if (known) known.closes.push(connection);
    else byCode.set(finding.code, { finding, closes: [connection] });
  }
  return Array.from(byCode.values(), ({ finding, closes }) => {
    const [{ closedAt: time, isAccepted }] = closes;
    if (isAccepted && (finding.code === 'unknown' || finding.code === 'client-left'))
      return { finding: withCircumstances(context, finding, closes, device), time };
    const count =
      closes.length > 1 && `${closes.length} of its last ${attempts.length} connections ended this way.`;
    return { finding: { ...finding, message: joinSentences(finding.message, count) }, time };
  });
}
