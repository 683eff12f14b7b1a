import { decodePacket, type Packet } from '../wire/codec.js';
import { type MarkedDefect, maskedDefect } from '../conformance/defect.js';
import type { PacketContext, ConformanceChecker } from '../conformance/checker.js';
import {
  codeOf,
  firstByte,
  type Frame,
  frameOf,
  leadingPacketId,
  PacketCode,
  type PacketType,
  type ProtocolVersion,
  type QoS,
  qosIn,
  sizeOf,
  topicEndOf,
  typeOf,
  uint16At,
} from '../wire/frame.js';
import { maskedCopy, mayHoldSecrets } from '../wire/mask.js';
import { reasonNames } from '../wire/reason-codes.js';
import { MASK } from '../wire/tokens.js';
import { assemble, reframed } from '../wire/writer.js';
import type { AuditNotes } from './built-in-access.js';
import type { AuditedAction, Direction, FilterDecision, Outcome, PacketEvent, WouldDeny } from './handler.js';

/** A placeholder packet, shown instead of bytes that may be the remainder of a password. */
const MASKED_PACKET = assemble(0, [Buffer.from(MASK)]);

/** Why a packet was denied, dropped or generated, and which handler caused that. */
export interface PacketReason {
  readonly reason: string;
  readonly kind?: string | undefined;
  readonly handler?: string | undefined;
}

/** What the relay knows about a packet that its bytes do not show. */
export interface PacketFacts {
  /** The topic of a PUBLISH as it arrived, with any alias resolved. */
  readonly topic?: string | undefined;
  /** What was sent instead, if the packet was rewritten. */
  readonly replacement?: Frame | undefined;
  /**
   * For a streamed or truncated packet, the number of bytes that follow the frame (and any replacement). It is
   * Infinity if the packet's length is unknown.
   */
  readonly rest?: number | undefined;
  /** The topic of a PUBLISH after it was rewritten. */
  readonly topicAfter?: string | undefined;
  readonly why?: PacketReason | undefined;
  readonly rewrittenBy?: string | undefined;
  readonly filterDecisions?: readonly FilterDecision[] | undefined;
}

/**
 * The implementation of the `PacketEvent` that is passed to hooks. It copies, masks and decodes the packet only when
 * a hook reads a field that needs that. The `Record` type makes the compiler require the optional fields too.
 */
export class LazyPacketEvent implements PacketEvent, Record<keyof PacketEvent, unknown> {
  readonly type: PacketType;
  readonly size: number;
  readonly topic: string | undefined;
  readonly reason: string | undefined;
  readonly reasonKind: string | undefined;
  readonly handler: string | undefined;
  readonly rewrittenBy: string | undefined;
  readonly filterDecisions: readonly FilterDecision[] | undefined;
  defect: MarkedDefect | undefined = undefined;
  wouldDeny: WouldDeny | undefined = undefined;
  /**
   * The note that `wouldDeny` came from. The built-in recorders use it to wait for an audited back end's late answer.
   */
  auditNote: AuditNotes[AuditedAction] = undefined;
  /** The topic of a rewritten PUBLISH as it was sent. The metrics read it without decoding the packet. */
  readonly topicAfter: string | undefined;
  readonly #version: ProtocolVersion;
  readonly #frame: Frame;
  readonly #replacement: Frame | undefined;
  #packet: Packet | undefined;
  #isDecoded = false;
  #masked: Buffer | undefined;

  constructor(
    readonly direction: Direction,
    readonly outcome: Outcome,
    { buffer, start, body, end }: Frame,
    version: ProtocolVersion,
    facts: PacketFacts,
  ) {
    this.#version = version;
    this.#frame = { buffer, start, body, end };
    this.#replacement = facts.replacement;
    this.type = typeOf(this.#frame);
    this.size = end - start + (facts.rest === Infinity ? 0 : (facts.rest ?? 0));
    this.topic = facts.topic;
    this.topicAfter = facts.topicAfter;
    this.reason = facts.why?.reason;
    this.reasonKind = facts.why?.kind;
    this.handler = facts.why?.handler;
    this.rewrittenBy = facts.rewrittenBy;
    this.filterDecisions = facts.filterDecisions;
  }

  /**
   * Creates an event and sets its `defect` if the packet violates the protocol. The checker keeps state, so call this
   * for every packet of a connection, in order.
   */
  static checked(
    checker: ConformanceChecker,
    direction: Direction,
    outcome: Outcome,
    frame: Frame,
    version: ProtocolVersion,
    facts: PacketFacts & PacketContext,
  ): LazyPacketEvent {
    const isClient = direction === 'uplink';
    if (outcome === 'generated') checker.trackInjected(isClient, frame, version);
    const isProxyTraffic = outcome === 'generated' || outcome === 'absorbed';
    const defect = isProxyTraffic ? undefined : checker.check(isClient, frame, version, facts);
    if (!isProxyTraffic && checker.spillsSecret(isClient)) {
      const event = new LazyPacketEvent(direction, outcome, frameOf(MASKED_PACKET), version, {
        why: facts.why,
      });
      return Object.assign(event, { defect: defect && { ...defect, end: event.size } });
    }
    const event = new LazyPacketEvent(direction, outcome, frame, version, facts);
    if (defect) event.defect = maskedDefect(defect, frame, version);
    return event;
  }

  /** Moves this packet's audit note, if there is one, from the client's notes to this event. */
  takeAuditNote(notes: AuditNotes): void {
    if (this.outcome === 'generated') return;
    const isDelivery = this.type === 'publish' && this.direction === 'downlink';
    const action = (isDelivery ? 'deliver' : this.type === 'auth' ? 'connect' : this.type) as AuditedAction;
    if (!notes[action]) return;
    this.auditNote = notes[action];
    this.wouldDeny = this.auditNote.wouldDeny;
    notes[action] = undefined;
  }

  get qos(): QoS | undefined {
    const qos = qosIn(firstByte(this.#frame));
    return this.type === 'publish' && qos !== 3 ? qos : undefined;
  }

  get packetId(): number | undefined {
    if (this.type === 'publish') {
      const { buffer, end } = this.#frame;
      const idOffset = topicEndOf(this.#frame);
      return this.qos && idOffset + 2 <= end ? uint16At(buffer, idOffset) : undefined;
    }
    const code = codeOf(this.#frame);
    const hasId = code >= PacketCode.puback && code <= PacketCode.unsuback;
    return hasId && this.#frame.end - this.#frame.body >= 2 ? leadingPacketId(this.#frame) : undefined;
  }

  get reasonNames(): string[] {
    return reasonNames(this.#replacement ?? this.#frame, this.#version);
  }

  get bytes(): Buffer {
    if (!mayHoldSecrets(this.#frame, this.#version)) return maskedCopy(this.#frame, this.#version);
    // Masking decodes the properties, so it is done once for all observers.
    return Buffer.from((this.#masked ??= maskedCopy(this.#frame, this.#version)));
  }

  get bytesAfter(): Buffer | undefined {
    return this.#replacement && maskedCopy(this.#replacement, this.#version);
  }

  get packet(): Packet | undefined {
    if (!this.#isDecoded) this.#packet = this.#decode(this.bytes);
    this.#isDecoded = true;
    return this.#packet;
  }

  get before(): Packet | undefined {
    return this.#replacement && this.packet;
  }

  get after(): Packet | undefined {
    const bytes = this.bytesAfter;
    return bytes && this.#decode(bytes);
  }

  #decode(bytes: Buffer): Packet | undefined {
    const isPartial = this.size > sizeOf(this.#frame);
    const packet = decodePacket(isPartial ? reframed(bytes) : bytes, this.#version);
    if (packet?.cmd === 'publish') packet.topic ||= this.topic ?? '';
    return packet;
  }
}
