import type { PacketType, QoS } from '../../api.js';
import { isRetained } from '../../packets/framing.js';
import { shortened } from '../../support/detached.js';
import { clientTopic, type History, type HistoryEntry, wasSent } from './history.js';
import { fromStored } from './stored-bytes.js';
import { brokerBytes, filtersOf } from './stored-packet.js';

/** A broker that closes a connection because of a packet does so within this time. */
export const IMMEDIATE_CLOSE_MS = 1000;
const MAX_TRACKED = 8;
const MAX_TOPIC = 200;

/** A packet from the client, of which the broker had given no sign of having read it when the connection closed. */
export interface UnansweredPacket {
  readonly type: PacketType;
  /** The topic of a PUBLISH, or the first filter of a SUBSCRIBE or UNSUBSCRIBE. */
  readonly topic: string;
  readonly size: number;
  readonly qos: QoS;
  readonly retain: boolean;
}

function summarize(entry: HistoryEntry): UnansweredPacket {
  const { type, size, qos = 0 } = entry;
  const isPublish = type === 'publish';
  const topic = isPublish ? clientTopic(entry) : (filtersOf(entry)?.[0] ?? '');
  const retain = isPublish && isRetained(fromStored(brokerBytes(entry).slice(0, 1)));
  return { type, topic: shortened(topic, MAX_TOPIC), size, qos, retain };
}

/**
 * What passed on a connection just before it closed. A broker reads in order, so any packet after the last one that it
 * answered may be why it hung up. While the connection is open, only history ids are kept.
 */
export class LastPackets {
  /** When a packet last passed, in either direction. */
  lastAt = -Infinity;
  /** The id of the newest packet that the broker has answered. */
  answeredId = 0;
  /** Set when the broker closes the connection: the last few and the largest, oldest first. */
  unanswered: readonly UnansweredPacket[] = [];
  private readonly requestIds: number[] = [];
  private requests = 0;
  private pingId = 0;
  private largestId = 0;
  private largestSize = 0;
  private largestAt = 0;

  /** Call this for each packet, after its acknowledgement has been paired with its request. */
  note(entry: HistoryEntry): void {
    const { id, time, type, direction, outcome, size, acknowledges = 0 } = entry;
    if (wasSent(entry)) this.lastAt = time;
    else if (direction === 'uplink') return;
    if (direction === 'downlink') {
      // Even an answer that the proxy dropped shows that the broker read the request.
      if (outcome === 'generated' || type === 'pubrel') return;
      this.answeredId = Math.max(this.answeredId, type === 'pingresp' ? this.pingId : acknowledges);
    } else if (type === 'pingreq') {
      this.pingId = id;
    } else if (type === 'publish' || type === 'subscribe' || type === 'unsubscribe') {
      this.requestIds[this.requests++ % MAX_TRACKED] = id;
      const isLargestStale = this.largestId <= this.answeredId || time - this.largestAt > IMMEDIATE_CLOSE_MS;
      if (size <= this.largestSize && !isLargestStale) return;
      this.largestId = id;
      this.largestSize = size;
      this.largestAt = time;
    }
  }

  /** Copies the unanswered packets out of the history, since the record of the close outlives them there. */
  noteBrokerClose(history: History, closedAt: number): void {
    this.unanswered = [...new Set([...this.requestIds, this.largestId])]
      .filter((id) => id > this.answeredId)
      .sort((a, b) => a - b)
      .flatMap((id) => history.get(id) ?? [])
      // QoS 0 is never answered, so such a message counts only if the close followed at once.
      .filter(
        ({ type, qos, time }) => type !== 'publish' || qos !== 0 || closedAt - time <= IMMEDIATE_CLOSE_MS,
      )
      .map(summarize);
  }
}
