import { hundredths, isoTime } from '../../../support/times.js';
import type { Message } from '../model/message.js';
import { brokerTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import type { Recorder } from '../../store/recorder.js';
import type { Journey, Leg } from '../../schema.js';
import { PROMPT, Trace } from './trace.js';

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

/** The model knows a message's sender after its packet has left the history. */
function publishOf({ id, time, sender, isWill }: Message, entry: HistoryEntry | undefined): Leg | undefined {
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
    : trace.receipts.find((receipt) => receipt.entry === entry)?.message;
  if (!message) return isUplink ? { publish: legOf(entry), deliveries: [] } : { deliveries: [legOf(entry)] };

  const receipts = trace.receiptsOf(message);
  const isNear = ({ time }: Pick<HistoryEntry, 'time'>): boolean => Math.abs(time - message.time) <= PROMPT;
  const isLate = receipts.some((one) => !one.isRetained && !isNear(one.entry));
  const isRival = (other: Message): boolean =>
    other !== message &&
    trace.isSame(other, message) &&
    (isNear(other) || (isLate && other.order < message.order));
  const publish = publishOf(message, recorder.history.get(message.id));
  return {
    publish,
    retained: message.retain || undefined,
    will: message.isWill || undefined,
    deliveries: receipts.slice(0, MAX_DELIVERIES).map(({ entry: delivery, isRetained }) => ({
      ...legOf(delivery),
      delayMs: publish && hundredths(Math.max(delivery.time - message.time, 0)),
      retained: isRetained || undefined,
    })),
    uncertain: trace.messages.some(isRival) || undefined,
    shortened: receipts.length > MAX_DELIVERIES || undefined,
  };
}
