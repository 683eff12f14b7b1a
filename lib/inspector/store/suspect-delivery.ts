import { clientTopic, type HistoryEntry } from './history.js';

/** Smaller packets fit in the buffers of the smallest clients. */
const SMALL = 128;
/** A sensor that reports, reads its settings and hangs up to sleep is not felled by so little. */
const SETTINGS = 1024;
const MAX_TOPIC = 256;
/** In milliseconds. A large packet can take a while to reach the client that it fells. */
const WINDOW = { unacknowledged: 30_000, qos0: 2000, ownPublish: 100 };

/** The largest delivery that a client has not been seen to survive. */
export class SuspectDelivery {
  topic = '';
  /** Of the packet. 0 if there is none. */
  size = 0;
  time = 0;
  private packetId: number | undefined;
  private hasPublished = false;

  note(entry: HistoryEntry): void {
    const { type, direction, size, time, packetId } = entry;
    if (direction === 'uplink') {
      const isAnswer = (type === 'puback' || type === 'pubrec') && packetId === this.packetId;
      const carriesOn = type === 'publish' && time - this.time > WINDOW.ownPublish;
      this.hasPublished ||= type === 'publish';
      if (isAnswer || carriesOn) this.size = 0;
    } else if (type === 'publish' && (packetId !== undefined || size > SMALL)) {
      if (size < this.size && this.couldCauseCloseAt(time)) return;
      const topic = clientTopic(entry);
      this.topic = topic.length > MAX_TOPIC ? '' : topic;
      this.size = size;
      this.time = time;
      this.packetId = packetId;
    }
  }

  /** Whether it may be why the client hung up at that time. */
  couldCauseCloseAt(time: number): boolean {
    const waited = time - this.time;
    if (this.packetId !== undefined) return this.size > 0 && waited <= WINDOW.unacknowledged;
    return this.size > (this.hasPublished ? SETTINGS : 0) && waited <= WINDOW.qos0;
  }
}
