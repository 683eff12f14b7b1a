import { hundredths, isoTime } from '../../support/times.js';
import { brokerTopic, type Entry, hasLeft, type History } from '../record/history.js';
import { brokerBytes, payloadBytes } from '../record/kept-packet.js';
import type { Journey, Leg } from '../schema.js';

/** A delivery that comes this soon after two equal messages may be either's. */
const AMBIGUITY = 5000;
const MAX_DELIVERIES = 1000;

function legOf({ id, time, origin: { connection, clientId }, outcome, reason, handler, ackMs }: Entry): Leg {
  return {
    id,
    time: isoTime(time),
    connection,
    clientId,
    outcome,
    reason,
    handler,
    ackMs: ackMs === undefined ? undefined : hundredths(ackMs),
  };
}

/** MQTT gives a message no id of its own, so it is known by its topic and payload as the broker has them. */
function sameMessageAs(message: Entry): (entry: Entry) => boolean {
  const topic = brokerTopic(message);
  const payload = payloadBytes(message, brokerBytes(message));
  return (entry) => {
    if (entry.type !== 'publish' || brokerTopic(entry) !== topic) return false;
    const other = payloadBytes(entry, brokerBytes(entry));
    // Of a shortened packet, each copy may keep a few bytes more or less.
    const isShortened = entry.bytes.length < entry.size && message.bytes.length < message.size;
    const length = isShortened ? Math.min(other.length, payload.length) : Infinity;
    return other.subarray(0, length).equals(payload.subarray(0, length));
  };
}

export function isFromBroker({ direction, outcome }: Entry): boolean {
  return direction === 'downlink' && outcome !== 'generated';
}

export async function journeyOf(message: Entry, history: History): Promise<Journey> {
  if (message.direction === 'uplink' && !hasLeft(message)) return { publish: legOf(message), deliveries: [] };
  if (message.direction === 'downlink' && !isFromBroker(message)) return { deliveries: [legOf(message)] };

  const equals = await history.search(sameMessageAs(message));
  const publishes = equals.filter((entry) => entry.direction === 'uplink' && hasLeft(entry));
  const publish = publishes.findLast(({ id }) => id <= message.id);
  const start = publish ?? message;
  const next = publishes.find(({ id }) => id > start.id);
  const isNear = ({ time }: Entry): boolean => Math.abs(time - start.time) <= AMBIGUITY;
  const isCandidate = (entry: Entry): boolean =>
    isFromBroker(entry) &&
    (publish ? entry.id > publish.id && (entry.id < (next?.id ?? Infinity) || isNear(entry)) : isNear(entry));

  // The first for each connection, but for the one that was asked about.
  const byConnection = new Map<number, Entry>();
  for (const entry of equals.filter(isCandidate))
    if (entry === message || !byConnection.has(entry.origin.connection))
      byConnection.set(entry.origin.connection, entry);
  const deliveries = [...byConnection.values()];
  const rivals = publish ? publishes : equals.filter(({ origin }) => origin === message.origin);
  const isLate = deliveries.some((entry) => !isNear(entry));
  return {
    publish: publish && legOf(publish),
    deliveries: deliveries
      .slice(0, MAX_DELIVERIES)
      .map((entry) => ({ ...legOf(entry), delayMs: publish && hundredths(entry.time - publish.time) })),
    uncertain:
      rivals.some((entry) => entry !== start && (isNear(entry) || (isLate && entry.id < start.id))) ||
      undefined,
    shortened: deliveries.length > MAX_DELIVERIES || undefined,
  };
}
