import type { AckTimes } from '../../hooks/built-in-access.js';
import { codeOf, firstByte, type Frame, PacketCode, qosIn, topicEndOf, uint16At } from '../../wire/frame.js';
import type { Link } from './link.js';

const NONE = -1;
/** Stands for a PINGREQ and its PINGRESP, which have no packet id. */
const PING = 0x1_0000;
/**
 * A broker may never answer a request that it rejects. So after this many milliseconds, an answer to any other request
 * ends the sample too.
 */
const MAX_WAIT = 10_000;

/** The packet id that the broker's answer will have, or NONE if the packet gets no answer. */
function requestId(frame: Frame): number {
  switch (codeOf(frame)) {
    case PacketCode.publish:
      return qosIn(firstByte(frame)) === 0 ? NONE : uint16At(frame.buffer, topicEndOf(frame));
    case PacketCode.subscribe:
    case PacketCode.unsubscribe:
      return uint16At(frame.buffer, frame.body);
    case PacketCode.pingreq:
      return PING;
    default:
      return NONE;
  }
}

function answerId(frame: Frame): number {
  switch (codeOf(frame)) {
    case PacketCode.puback:
    case PacketCode.pubrec:
    case PacketCode.suback:
    case PacketCode.unsuback:
      return uint16At(frame.buffer, frame.body);
    case PacketCode.pingresp:
      return PING;
    default:
      return NONE;
  }
}

/** Times how long the broker takes to answer a connection's requests, one request at a time. */
export class AckSampler {
  private packetId = NONE;
  /** When the request was written to the broker. Until `isWritten` is set, this is the time of the write before it. */
  private sentAt = 0;
  private isWritten = false;
  private holdsAtStart = 0;

  constructor(
    private readonly downlink: Link,
    private readonly times: AckTimes,
  ) {}

  /** When the sampled request was sent, by `performance.now()`. Undefined if the broker owes no answer to one. */
  get pendingSince(): number | undefined {
    return this.isSampling && this.noteWrite() && !this.downlink.large ? this.sentAt : undefined;
  }

  /** Call for each whole packet that is sent to the broker. */
  sent(frame: Frame): void {
    const { holds } = this.downlink;
    if (this.isSampling) {
      this.noteWrite();
      return;
    }
    if (!holds.isEmpty) return;
    this.packetId = requestId(frame);
    if (this.packetId === NONE) return;
    this.holdsAtStart = holds.addedCount;
    this.sentAt = this.downlink.reverse.outbox.lastWrite;
    this.isWritten = false;
  }

  /** Call for each packet from the broker, other than a PUBLISH. */
  received(frame: Frame): void {
    const packetId = this.isSampling ? answerId(frame) : NONE;
    if (packetId === NONE || !this.noteWrite()) return;
    const waited = this.downlink.inbox.lastRead - this.sentAt;
    if (packetId !== this.packetId && waited <= MAX_WAIT) return;
    this.packetId = NONE;
    this.times.observe(waited);
  }

  /**
   * Whether the request has been written. Its time is that of the outbox's first write after it, because reading the
   * clock again for each message would cost more than the rest of this class.
   */
  private noteWrite(): boolean {
    if (this.isWritten) return true;
    const { lastWrite } = this.downlink.reverse.outbox;
    this.isWritten = lastWrite !== this.sentAt;
    this.sentAt = lastWrite;
    return this.isWritten;
  }

  /** A sample is dropped if the downlink is held, because the answer then waits for a slow client or a gate. */
  private get isSampling(): boolean {
    return this.packetId !== NONE && this.holdsAtStart === this.downlink.holds.addedCount;
  }
}
