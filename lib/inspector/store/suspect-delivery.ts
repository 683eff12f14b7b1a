import { clientTopic, type HistoryEntry } from './history.js';

/** Packets up to this size fit in the buffers of even the smallest clients. */
const SMALL_PACKET_BYTES = 128;
/**
 * Many sensors publish, receive their settings and disconnect to sleep. So once a client has published, a QoS 0
 * delivery up to this size is not blamed for its disconnect.
 */
const SMALL_SETTINGS_BYTES = 1024;
const MAX_TOPIC = 256;
/**
 * `unacknowledged` and `qos0` are how long a delivery stays a suspect, as a large packet can take a while to
 * arrive. A PUBLISH from the client clears the suspect only after `ownPublish`, since an earlier one may have
 * crossed it.
 */
const WINDOW_MS = { unacknowledged: 30_000, qos0: 2000, ownPublish: 100 };

/**
 * The largest recent delivery after which the client has shown no sign of life. Small devices often disconnect when
 * a message overflows their buffer, so this is the likely cause if the client disconnects now.
 */
export class SuspectDelivery {
  topic = '';
  /** The packet's size, or 0 if no delivery is suspected. */
  size = 0;
  time = 0;
  packetId: number | undefined;
  hasPublished = false;

  note(entry: HistoryEntry): void {
    const { type, direction, size, time, packetId } = entry;
    if (direction === 'uplink') {
      const isAck = (type === 'puback' || type === 'pubrec') && packetId === this.packetId;
      const isStillWorking = type === 'publish' && time - this.time > WINDOW_MS.ownPublish;
      this.hasPublished ||= type === 'publish';
      if (isAck || isStillWorking) this.size = 0;
    } else if (type === 'publish' && (packetId !== undefined || size > SMALL_PACKET_BYTES)) {
      if (size < this.size && this.couldCauseCloseAt(time)) return;
      const topic = clientTopic(entry);
      this.topic = topic.length > MAX_TOPIC ? '' : topic;
      this.size = size;
      this.time = time;
      this.packetId = packetId;
    }
  }

  /** Whether the delivery could explain the client disconnecting at `time`. */
  couldCauseCloseAt(time: number): boolean {
    const waited = time - this.time;
    if (this.packetId !== undefined) return this.size > 0 && waited <= WINDOW_MS.unacknowledged;
    return this.size > (this.hasPublished ? SMALL_SETTINGS_BYTES : 0) && waited <= WINDOW_MS.qos0;
  }
}
