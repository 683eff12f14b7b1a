import { type AckType, encodeAck } from '../../wire/codec.js';
import { codeOf, leadingPacketId, PacketCode } from '../../wire/frame.js';
import type { PublishHeader } from '../../wire/publish.js';
import { Reason, refusalCode } from '../../wire/reason-codes.js';
import { AckOrder } from './ack-order.js';
import { CloseError } from '../../hooks/close-reason.js';
import type { Link } from '../link/link.js';

/** As many as there are packet ids, so only a sender that reuses ids in flight can reach it. */
const MAX_WAITING_ACKS = 65_535;
const BYTES_PER_PACKET_ID = 32;

/** The QoS 1 and 2 handshakes for the messages of one link. Those of denied messages are finished here. */
export class AckFlow {
  private readonly order: AckOrder;
  /** Denied QoS 2 messages whose PUBREL is the proxy's to answer. */
  private unreleased: Set<number> | undefined;
  /** Ids for which the proxy sent a PUBREL of its own. */
  private released: Set<number> | undefined;

  constructor(
    private readonly link: Link,
    private readonly sessionResumed: boolean,
  ) {
    this.order = new AckOrder(link.reverse);
  }

  get retainedBytes(): number {
    const ids = (this.unreleased?.size ?? 0) + (this.released?.size ?? 0);
    return this.order.retainedBytes + ids * BYTES_PER_PACKET_ID;
  }

  forwarded({ packetId, qos }: PublishHeader): void {
    this.unreleased?.delete(packetId);
    this.order.expect(packetId, qos === 1 ? 'puback' : 'pubrec');
  }

  denied({ packetId, qos, dup, version }: PublishHeader, code: number): void {
    // A retry of a message that went through: the receiver's acknowledgement is on its way.
    if (dup && this.order.isAwaited(packetId)) return;
    if (qos === 2 && dup && this.sessionResumed) this.releaseAtReceiver(packetId);

    const type = qos === 1 ? 'puback' : 'pubrec';
    const isSpoken = version === 5 && this.link.sender === 'client';
    // A PUBREC that refuses ends the handshake (MQTT-4.3.3-4); a plain one is followed by a PUBREL.
    if (qos === 2 && !isSpoken) (this.unreleased ??= new Set()).add(packetId);
    this.acknowledge(type, packetId, isSpoken ? refusalCode(type, code) : Reason.success);
  }

  /** Routes the sender's PUBREL. */
  release(): void {
    const packetId = leadingPacketId(this.link.packet);
    if (this.unreleased?.delete(packetId)) {
      this.link.absorb();
      this.acknowledge('pubcomp', packetId, Reason.success);
    } else {
      this.order.expect(packetId, 'pubcomp');
      this.link.forward();
    }
  }

  /** Routes the receiver's PUBACK, PUBREC or PUBCOMP. */
  acknowledged(): void {
    const { reverse } = this.link;
    const packetId = leadingPacketId(reverse.packet);
    if (codeOf(reverse.packet) === PacketCode.pubcomp && this.released?.delete(packetId)) {
      reverse.absorb();
      return;
    }
    this.order.beforeRelaying(packetId);
    reverse.forward();
    this.order.afterRelaying();
  }

  /**
   * The first try may have been allowed on an earlier connection. The receiver would then hold its id for good,
   * and drop the next message with that id as a duplicate.
   */
  private releaseAtReceiver(packetId: number): void {
    if (this.released?.has(packetId) || this.unreleased?.has(packetId)) return;
    (this.released ??= new Set()).add(packetId);
    this.link.generate(encodeAck('pubrel', packetId), { reason: 'it frees the id of a denied retry' });
  }

  private acknowledge(type: AckType, packetId: number, code: number): void {
    if (this.order.backlog >= MAX_WAITING_ACKS) {
      const message = `${MAX_WAITING_ACKS} denied messages wait behind one that is not acknowledged`;
      throw new CloseError('limit-exceeded', this.link.sender, message);
    }
    this.order.addLocal(type, packetId, code);
  }
}
