import type { Outcome } from '../../hooks/handler.js';
import type { PacketFacts, PacketReason } from '../../hooks/packet-event.js';
import { bytesOf, type Frame, PacketCode } from '../../wire/frame.js';
import { payloadStartIn, SHOWN_PAYLOAD } from '../../wire/publish.js';
import type { Link, Step } from './link.js';

/** What comes before the payload: as a rule, and at the most. With more, the packet is held whole. */
const HEADER_SIZE = { usual: 1024, most: 32 * 1024 };

export const NEEDS_BYTES = Symbol('needs bytes');

/**
 * Streaming. A PUBLISH above 64 KiB is routed by its head. Its rest then follows the head piece by piece, or is thrown
 * away if the head did not leave. Any other large packet, and one whose payload a handler needs, is gathered whole.
 */
export class LargePacket {
  /** Set while it is known by its head alone. */
  head: Frame | undefined;
  /** Whether its head is on the way to the receiver, so that nothing else may be sent. A cut packet stays so. */
  isUnderWay = false;
  private stage: 'head' | 'rest' | 'cut' | 'gathering' | 'whole';
  /** Set once its head has left. */
  private sent: { readonly outcome: Outcome; readonly facts: PacketFacts } | undefined;
  private resume: (() => Step) | undefined;
  private readonly waiting: ((isWhole: boolean) => void)[] = [];

  constructor(
    private readonly link: Link,
    private readonly size: number,
  ) {
    const mayStream = link.packet.nextCode === PacketCode.publish && link.owner.mayStream(link);
    this.stage = mayStream ? 'head' : 'gathering';
  }

  /** For a link whose framer has no whole packet: begins the next one, if that is because it is large. */
  static begin(link: Link): undefined | typeof NEEDS_BYTES {
    const { oversize: size } = link.packet;
    if (size > link.limits.sender) link.owner.oversize(link);
    if (size === 0 || size > link.limits.sender) return NEEDS_BYTES;
    link.large = new LargePacket(link, size);
    return undefined;
  }

  /** The bytes that follow its head. */
  get rest(): number {
    return this.head ? this.size - this.head.end : 0;
  }

  /** The memory of its head, once the framer has moved past that. */
  get retainedBytes(): number {
    const { head, link } = this;
    return head && head.buffer !== link.packet.buffer ? head.buffer.length : 0;
  }

  get heldWhole(): number {
    return this.stage === 'whole' ? this.size : this.stage === 'gathering' ? this.link.packet.gathered : 0;
  }

  get lacking(): number {
    return this.stage === 'gathering' ? this.size - this.link.packet.gathered : 0;
  }

  /** Does what the bytes so far allow. */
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

  /** For a head that will not do: `resume` goes on with its routing when all has come. */
  gather(resume: () => Step): void {
    this.stage = 'gathering';
    this.resume = resume;
  }

  /** Its room is set aside, so it need not grow step by step. */
  reserve(): void {
    if (this.stage === 'gathering') this.link.packet.grow(this.size);
  }

  /** Hands its head to the outbox. Observers hear of it when its last byte has followed. */
  open(outcome: Outcome, head: Frame, facts: PacketFacts): void {
    if (this.stage === 'cut') {
      this.link.report('dropped', head, {
        ...facts,
        replacement: undefined,
        why: { reason: 'its connection ended' },
      });
      return;
    }
    this.sent = { outcome, facts };
    const bytes = facts.replacement ?? bytesOf(head);
    this.link.outbox.add(bytes, 0, bytes.length, this.rest);
  }

  /** Calls `act` after its last byte, or when it is known that that will never pass. */
  whenOver(act: (isWhole: boolean) => void): void {
    if (this.stage === 'cut') act(false);
    else this.waiting.push(act);
  }

  afterLastByte(act: () => void): void {
    this.whenOver((isWhole) => {
      if (isWhole) act();
    });
  }

  /** The receiver is left with a packet that never ends, as it would be with no proxy. */
  cut(why: PacketReason): void {
    const { link, head, sent } = this;
    if (this.stage === 'cut') return;
    this.stage = 'cut';
    if (head && sent) link.report('dropped', head, { topic: sent.facts.topic, rest: this.rest, why });
    for (const act of this.waiting.splice(0)) act(false);
  }

  private routeHead(): Step | typeof NEEDS_BYTES {
    const { packet, inbox, client } = this.link;
    if (!packet.peek(HEADER_SIZE.usual + SHOWN_PAYLOAD)) return NEEDS_BYTES;
    const headerSize = payloadStartIn(packet, client?.protocolVersion ?? 4);
    // What can no longer come whole must not begin to leave.
    const isCutOff = inbox.state !== 'open' && packet.gathered + packet.backlog < this.size;
    if (headerSize > HEADER_SIZE.most || isCutOff) {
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
    // First, since an observer that hears of it may send something, or end the connection.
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
    for (const act of this.waiting.splice(0)) act(true);
    if (this.isUnderWay) link.pressure.afterStream();
  }
}
