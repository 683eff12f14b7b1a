import type { Outcome } from '../../hooks/handler.js';
import type { PacketFacts, PacketReason } from '../../hooks/packet-event.js';
import { type Frame, PacketCode } from '../../wire/frame.js';
import { payloadStartIn, SHOWN_PAYLOAD } from '../../wire/publish.js';
import type { Link, Step } from './link.js';

/**
 * Sizes for the part of a PUBLISH before its payload. `usual` is enough for most packets, and is read first. A packet
 * whose header exceeds `max` is buffered whole instead of streamed.
 */
const HEADER_SIZE = { usual: 1024, max: 32 * 1024 };

/** Returned when nothing more can be done until more input arrives. */
export const NEEDS_BYTES = Symbol('needs bytes');

/**
 * Handles one packet that is larger than 64 KiB.
 *
 * A PUBLISH is streamed. Gates decide on its "head", which is its headers and the start of its payload. The rest is
 * then forwarded piece by piece as it arrives, or discarded if the head was not sent.
 *
 * Any other large packet, and a PUBLISH whose payload a handler needs, is buffered whole under the memory budget.
 */
export class LargePacket {
  /** The start of a streamed packet. Undefined until the head has arrived, and once the packet is buffered whole. */
  head: Frame | undefined;
  /** Whether the head is on its way to the receiver, so that no other packet may be sent. Stays true after a cut. */
  isUnderWay = false;
  /**
   * - `head`: waiting for the head to arrive.
   * - `rest`: the head has gone to routing, and the remaining bytes are to be forwarded or discarded.
   * - `gathering`: buffering the whole packet.
   * - `whole`: the buffered packet has gone to routing.
   * - `cut`: the packet will never be completed.
   */
  private stage: 'head' | 'rest' | 'cut' | 'gathering' | 'whole';
  /** What to report after the last byte. Set once the head is in the outbox. */
  private sent: { readonly outcome: Outcome; readonly facts: PacketFacts } | undefined;
  private resume: (() => Step) | undefined;
  private readonly endCallbacks: ((isWhole: boolean) => void)[] = [];

  constructor(
    private readonly link: Link,
    private readonly size: number,
  ) {
    const mayStream = link.packet.nextCode === PacketCode.publish && link.owner.mayStream(link);
    this.stage = mayStream ? 'head' : 'gathering';
  }

  /**
   * Called when the framer has no complete packet. If that is because the next packet is large, starts handling it. A
   * packet over the sender's limit is passed to the link's owner instead.
   */
  static begin(link: Link): undefined | typeof NEEDS_BYTES {
    const { oversize: size } = link.packet;
    if (size > link.limits.sender) link.owner.oversize(link);
    if (size === 0 || size > link.limits.sender) return NEEDS_BYTES;
    link.large = new LargePacket(link, size);
    return undefined;
  }

  /** The number of bytes that follow the head. */
  get rest(): number {
    return this.head ? this.size - this.head.end : 0;
  }

  /** The memory used by the head, unless the framer still counts that buffer as its own. */
  get retainedBytes(): number {
    const { head, link } = this;
    return head && head.buffer !== link.packet.buffer ? head.buffer.length : 0;
  }

  /** How much has arrived of a packet that is being buffered whole. It is 0 for a streamed packet. */
  get bufferedBytes(): number {
    return this.stage === 'whole' ? this.size : this.stage === 'gathering' ? this.link.packet.gathered : 0;
  }

  /** How much has yet to arrive of a packet that is being buffered whole. */
  get missingBytes(): number {
    return this.stage === 'gathering' ? this.size - this.link.packet.gathered : 0;
  }

  /** Takes the next step that the bytes received so far allow. */
  advance(): Step | typeof NEEDS_BYTES {
    switch (this.stage) {
      case 'head':
        return this.routeHead();
      case 'rest':
        return this.passPiece();
      case 'gathering':
        return this.routeWhole();
      case 'whole':
        this.end();
        return undefined;
      case 'cut':
        return NEEDS_BYTES;
    }
  }

  /**
   * Switches from streaming to buffering, because a handler needs the payload. `resume` continues the routing once the
   * whole packet has arrived.
   */
  gather(resume: () => Step): void {
    this.stage = 'gathering';
    this.resume = resume;
  }

  /** Called when the budget has reserved room. Allocates the whole buffer at once, instead of growing it in steps. */
  reserve(): void {
    if (this.stage === 'gathering') this.link.packet.grow(this.size);
  }

  /** Adds the head to the outbox. The packet is reported to observers only after its last byte. */
  sendHead(outcome: Outcome, head: Frame, facts: PacketFacts): void {
    if (this.stage === 'cut') {
      this.link.report('dropped', head, {
        ...facts,
        replacement: undefined,
        why: { reason: 'its connection ended' },
      });
      return;
    }
    this.sent = { outcome, facts };
    const { buffer, start, end } = facts.replacement ?? head;
    this.link.outbox.add(buffer, start, end, this.rest);
  }

  /** Calls `callback` with true after the packet's last byte, or with false if the packet is cut. */
  whenOver(callback: (isWhole: boolean) => void): void {
    if (this.stage === 'cut') callback(false);
    else this.endCallbacks.push(callback);
  }

  afterLastByte(callback: () => void): void {
    this.whenOver((isWhole) => {
      if (isWhole) callback();
    });
  }

  /** Gives up on the packet. If the head was sent, the receiver is left with a truncated packet, as without a proxy. */
  cut(why: PacketReason): void {
    const { link, head, sent } = this;
    if (this.stage === 'cut') return;
    this.stage = 'cut';
    if (head && sent) link.report('dropped', head, { topic: sent.facts.topic, rest: this.rest, why });
    for (const callback of this.endCallbacks.splice(0)) callback(false);
  }

  private routeHead(): Step | typeof NEEDS_BYTES {
    const { packet, inbox, client } = this.link;
    if (!packet.peek(HEADER_SIZE.usual + SHOWN_PAYLOAD)) return NEEDS_BYTES;
    const headerSize = payloadStartIn(packet, client?.protocolVersion ?? 4);
    // Do not start to forward a packet whose remaining bytes can no longer arrive.
    const isCutOff = inbox.state !== 'open' && packet.gathered + packet.backlog < this.size;
    if (headerSize > HEADER_SIZE.max || isCutOff) {
      this.stage = 'gathering';
      return undefined;
    }
    if (!packet.peek(headerSize + SHOWN_PAYLOAD)) return NEEDS_BYTES;
    const { buffer, start, body, end } = packet;
    this.head = { buffer, start, body, end };
    this.stage = 'rest';
    return this.link.owner.route(this.link);
  }

  private routeWhole(): Step | typeof NEEDS_BYTES {
    if (!this.link.packet.next(this.size)) return this.needsBytes();
    this.head = undefined;
    this.stage = 'whole';
    this.link.hasRoutedInPlace = true;
    return this.resume ? this.resume() : this.link.owner.route(this.link);
  }

  private passPiece(): undefined | typeof NEEDS_BYTES {
    const { link, head, sent } = this;
    const piece = link.packet.nextPiece(this.size);
    if (!piece) return this.needsBytes();
    if (sent) link.outbox.addPiece(piece, 0, piece.length);
    if (link.packet.isMidPacket) return undefined;
    // Clear this before reporting, because an observer may send a packet or close the connection.
    link.large = undefined;
    if (head && sent) link.report(sent.outcome, head, sent.facts);
    this.end();
    return undefined;
  }

  private needsBytes(): typeof NEEDS_BYTES {
    const { inbox, sender } = this.link;
    if (inbox.state !== 'open' && this.head) this.cut({ reason: `the ${sender} did not send all of it` });
    return NEEDS_BYTES;
  }

  private end(): void {
    const { link } = this;
    link.large = undefined;
    for (const callback of this.endCallbacks.splice(0)) callback(true);
    if (this.isUnderWay) link.pressure.afterStream();
  }
}
