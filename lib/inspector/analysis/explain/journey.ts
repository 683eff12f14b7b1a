// A message's journey: its publish and all of its deliveries, as shown in a packet's details.

import { hundredths, isoTime } from '../../../support/times.js';
import type { Message } from '../model/message.js';
import { brokerTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import type { Recorder } from '../../store/recorder.js';
import type { Journey, Leg } from '../../schema.js';
import { PROMPT_DELIVERY_MS, Trace } from './trace.js';

const MAX_DELIVERIES = 1000;

function legOf({
  id,
  time,
  origin: { connection, clientId },
  outcome,
  reason,
  handler,
  ackMs,
}: HistoryEntry): Leg {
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

/** Describes the publish. The model still knows the sender after the packet has been evicted from the history. */
function publishLeg({ id, time, sender, isWill }: Message, entry: HistoryEntry | undefined): Leg | undefined {
  if (!sender) return undefined;
  if (entry && !isWill) return legOf(entry);
  return {
    id,
    time: isoTime(time),
    connection: sender.connection,
    clientId: sender.clientId,
    outcome: 'forwarded',
    reason: undefined,
    handler: undefined,
  };
}

export async function journeyOf(entry: HistoryEntry, recorder: Recorder): Promise<Journey> {
  const isUplink = entry.direction === 'uplink';
  if (isUplink && !wasSent(entry)) return { publish: legOf(entry), deliveries: [] };
  const trace = await Trace.of(recorder, brokerTopic(entry));
  const message = isUplink
    ? trace.messages.find(({ id }) => id === entry.id)
    : trace.deliveries.find((delivery) => delivery.entry === entry)?.message;
  if (!message) return isUplink ? { publish: legOf(entry), deliveries: [] } : { deliveries: [legOf(entry)] };

  const deliveries = trace.deliveriesOf(message);
  const isNear = ({ time }: Pick<HistoryEntry, 'time'>): boolean =>
    Math.abs(time - message.time) <= PROMPT_DELIVERY_MS;
  const isLate = deliveries.some((traced) => !traced.isRetained && !isNear(traced.entry));
  // The result is uncertain if another message with the same payload could account for these deliveries.
  const isConfusable = (other: Message): boolean =>
    other !== message &&
    trace.isSame(other, message) &&
    (isNear(other) || (isLate && other.order < message.order));
  const publish = publishLeg(message, recorder.history.get(message.id));
  return {
    publish,
    retained: message.retain || undefined,
    will: message.isWill || undefined,
    deliveries: deliveries.slice(0, MAX_DELIVERIES).map(({ entry: sent, isRetained }) => ({
      ...legOf(sent),
      delayMs: publish && hundredths(Math.max(sent.time - message.time, 0)),
      retained: isRetained || undefined,
    })),
    uncertain: trace.messages.some(isConfusable) || undefined,
    deliveryCount: deliveries.length,
    shortened: deliveries.length > MAX_DELIVERIES || undefined,
  };
}
