import { type AckType, encodeAck } from '../../wire/codec.js';
import { codeOf, leadingPacketId, PacketCode } from '../../wire/frame.js';
import type { PublishHeader } from '../../wire/publish.js';
import { Reason, refusalCode } from '../../wire/reason-codes.js';
import { AckOrder } from './ack-order.js';
import { CloseError } from '../../hooks/close-reason.js';
import type { Link } from '../link/link.js';

/** This is the number of packet ids, so only a sender that reuses ids that are still in flight can reach it. */
const MAX_WAITING_ACKS = 65_535;
const BYTES_PER_PACKET_ID = 32;

/**
 * Tracks the QoS 1 and 2 handshakes for the messages of one link. The receiver never sees a denied message, so the
 * proxy completes that handshake with the sender itself.
 */
export class AckFlow {
  private readonly order: AckOrder;
  /** Ids of denied QoS 2 messages. The proxy answers the sender's PUBREL for these. */
  private awaitingPubrel: Set<number> | undefined;
  /** Ids for which the proxy sent its own PUBREL. The receiver's PUBCOMP for these is not forwarded. */
  private awaitingPubcomp: Set<number> | undefined;

  constructor(
    private readonly link: Link,
    private readonly sessionResumed: boolean,
  ) {
    this.order = new AckOrder(link.reverse);
  }

  get retainedBytes(): number {
    const ids = (this.awaitingPubrel?.size ?? 0) + (this.awaitingPubcomp?.size ?? 0);
    return this.order.retainedBytes + ids * BYTES_PER_PACKET_ID;
  }

  forwarded({ packetId, qos }: PublishHeader): void {
    this.awaitingPubrel?.delete(packetId);
    this.order.expect(packetId, qos === 1 ? 'puback' : 'pubrec');
  }

  /** Acknowledges a denied message, so that the sender does not retry it. */
  denied({ packetId, qos, dup, version }: PublishHeader, code: number): void {
    // This is a retry of a message that was already forwarded, so the receiver will acknowledge it.
    if (dup && this.order.isAwaited(packetId)) return;
    if (qos === 2 && dup && this.sessionResumed) this.releaseAtReceiver(packetId);

    const type = qos === 1 ? 'puback' : 'pubrec';
    const hasReasonCode = version === 5 && this.link.sender === 'client';
    // A PUBREC with a failure code ends the handshake (MQTT-4.3.3-4). Any other PUBREC is followed by a PUBREL.
    if (qos === 2 && !hasReasonCode) (this.awaitingPubrel ??= new Set()).add(packetId);
    this.acknowledge(type, packetId, hasReasonCode ? refusalCode(type, code) : Reason.success);
  }

  /** Routes the sender's PUBREL. */
  routePubrel(): void {
    const packetId = leadingPacketId(this.link.packet);
    if (this.awaitingPubrel?.delete(packetId)) {
      this.link.absorb();
      this.acknowledge('pubcomp', packetId, Reason.success);
    } else {
      this.order.expect(packetId, 'pubcomp');
      this.link.forward();
    }
  }

  /** Routes the receiver's PUBACK, PUBREC or PUBCOMP. */
  routeAck(): void {
    const { reverse } = this.link;
    const packetId = leadingPacketId(reverse.packet);
    if (codeOf(reverse.packet) === PacketCode.pubcomp && this.awaitingPubcomp?.delete(packetId)) {
      reverse.absorb();
      return;
    }
    this.order.beforeRelaying(packetId);
    reverse.forward();
    this.order.afterRelaying();
  }

  /**
   * Sends the receiver a PUBREL for a denied QoS 2 retry. The first attempt may have been forwarded on an earlier
   * connection. Without a PUBREL, the receiver would keep that id forever, and drop the next message with the same id
   * as a duplicate.
   */
  private releaseAtReceiver(packetId: number): void {
    if (this.awaitingPubcomp?.has(packetId) || this.awaitingPubrel?.has(packetId)) return;
    (this.awaitingPubcomp ??= new Set()).add(packetId);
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
