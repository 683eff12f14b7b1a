import { firstByte, type Frame, leadingPacketId, PacketCode, type ProtocolVersion } from '../wire/frame.js';
import { type Defect, type MarkedDefect, unmarked } from './defect.js';
import { tryFastPath } from './message-rules.js';
import { checkBody, checkPacket } from './packet-rules.js';
import { Sender } from './sender.js';
import { PacketSequence } from './packet-sequence.js';
import { PendingViolation } from './pending-violation.js';
import { FieldReader } from './field-reader.js';

/** What the caller knows about a packet besides its bytes. */
export interface PacketContext {
  readonly topic?: string | undefined;
  /** The packet that the proxy forwarded instead, if it rewrote this one. */
  readonly replacement?: Frame | undefined;
  /** The number of the packet's bytes that are not in the frame, if it is streamed or truncated. */
  readonly rest?: number | undefined;
  /** If the version is only a guess, a defect is reported only if the packet is invalid in both MQTT 3.1.1 and 5. */
  readonly isVersionGuessed?: boolean | undefined;
}

/**
 * Checks the packets of one connection against MQTT's rules, and works out which defect probably caused a
 * disconnect. It only observes, and never changes or blocks a packet.
 */
export class ConformanceChecker {
  private readonly client = new PacketSequence(new Sender('client'));
  private readonly broker = new PacketSequence(this.client.sender.peer);
  private pending: PendingViolation | undefined;
  /**
   * The first defect that always ends a connection, whichever side closes it and however late: a defective
   * DISCONNECT, or stray bytes.
   */
  private fatal: Defect | undefined;

  /** `now` is in milliseconds. */
  constructor(private readonly now: () => number) {}

  /**
   * Call this for each packet that either side sent, in order. The defect's offsets are relative to the frame's
   * start.
   */
  check(
    isClient: boolean,
    frame: Frame,
    version: ProtocolVersion,
    { topic, replacement, rest = 0, isVersionGuessed }: PacketContext,
  ): MarkedDefect | undefined {
    const sequence = isClient ? this.client : this.broker;
    // While a violation is pending, only a QoS 0 PUBLISH may take the fast path. Other packets may help to clear
    // it.
    const mayUseFastPath = rest === 0 && (!this.pending || firstByte(frame) === PacketCode.publish << 4);
    if (mayUseFastPath && tryFastPath(frame, version, sequence.sender)) {
      sequence.recordValid(frame, topic);
      return undefined;
    }
    const reader = new FieldReader(frame, rest, version, sequence.sender);
    if (
      reader.run(checkPacket) &&
      isVersionGuessed &&
      !new FieldReader(frame, rest, version === 5 ? 4 : 5, sequence.sender.withoutHistory()).run(checkPacket)
    )
      reader.defect = reader.lengthMismatch = undefined;
    const defect = sequence.record(reader, topic);
    if (replacement && !defect && reader.type !== 'publish') this.trackReplacement(reader, replacement);
    if (defect) this.recordViolation(isClient, defect);
    if (defect && (sequence.isStray || reader.type === 'disconnect')) this.fatal ??= defect;
    if (this.pending?.remainsAfter(sequence.sender, frame) === false) this.pending = undefined;
    return defect;
  }

  /** Updates the connection's state for a packet that the proxy sent on behalf of one side. */
  trackInjected(isClient: boolean, frame: Frame, version: ProtocolVersion): void {
    new FieldReader(frame, 0, version, (isClient ? this.client : this.broker).sender).run(checkBody);
  }

  /**
   * Keeps the first of several defects in quick succession, because that is the one at which a receiver
   * disconnects.
   */
  private recordViolation(isClient: boolean, defect: Defect): void {
    const now = this.now();
    // The receiver may or may not have registered the ids and aliases in a defective packet, so stop tracking them.
    this.stopTracking();
    if (!this.pending?.isRecent(now))
      this.pending = new PendingViolation(defect, (isClient ? this.client : this.broker).sender, now);
  }

  /** Whether the bytes that were checked last may be the remainder of a password. */
  spillsSecret(isClient: boolean): boolean {
    return (isClient ? this.client : this.broker).spillsSecret;
  }

  /** Call this when packets were missed. It turns off the rules that depend on having seen every packet. */
  loseTrack(): void {
    this.stopTracking();
    this.client.markGap();
    this.broker.markGap();
  }

  /** The defect that probably made the side named in `by` close the connection just now. */
  causeOfClose({ by }: { readonly by: string }): Defect | undefined {
    const { pending } = this;
    if (by === 'proxy') return undefined;
    const isCause = pending?.sender.peer.name === by && pending.isRecent(this.now());
    return unmarked(isCause ? pending.defect : this.fatal);
  }

  private stopTracking(): void {
    this.client.sender.loseTrack();
    this.broker.sender.loseTrack();
  }

  /**
   * Tracks a rewritten CONNECT, SUBSCRIBE or UNSUBSCRIBE instead of the original, since the broker answers what it
   * received.
   */
  private trackReplacement({ type, sender, version, frame }: FieldReader, replacement: Frame): void {
    if (type === 'subscribe' || type === 'unsubscribe')
      sender.setExpectedAck(leadingPacketId(frame), undefined);
    else if (type !== 'connect') return;
    new FieldReader(replacement, 0, version, sender).run(checkBody);
  }
}
