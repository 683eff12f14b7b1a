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

/** Stands for bytes that may be the rest of a password. */
const NOTHING_SHOWN = assemble(0, [Buffer.from(MASK)]);

export interface PacketReason {
  readonly reason: string;
  readonly kind?: string | undefined;
  readonly handler?: string | undefined;
}

/** What the relay knows of a packet beyond its bytes. */
export interface PacketFacts {
  readonly topic?: string | undefined;
  readonly replacement?: Buffer | undefined;
  /** What follows the frame, and any replacement, if those are the head of a streamed message. */
  readonly rest?: number | undefined;
  /** The topic that a rewritten PUBLISH has. */
  readonly topicAfter?: string | undefined;
  readonly why?: PacketReason | undefined;
  readonly filterDecisions?: readonly FilterDecision[] | undefined;
}

export class LazyPacketEvent implements PacketEvent, Record<keyof PacketEvent, unknown> {
  readonly type: PacketType;
  readonly size: number;
  readonly topic: string | undefined;
  readonly reason: string | undefined;
  readonly reasonKind: string | undefined;
  readonly handler: string | undefined;
  readonly filterDecisions: readonly FilterDecision[] | undefined;
  defect: MarkedDefect | undefined = undefined;
  wouldDeny: WouldDeny | undefined = undefined;
  /** For the built-in recorders, which also wait for what a back end says later. */
  auditNote: AuditNotes[AuditedAction] = undefined;
  readonly #version: ProtocolVersion;
  readonly #frame: Frame;
  readonly #replacement: Buffer | undefined;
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
    this.reason = facts.why?.reason;
    this.reasonKind = facts.why?.kind;
    this.handler = facts.why?.handler;
    this.filterDecisions = facts.filterDecisions;
  }

  /** With its defect, if it has one. Call for each of a connection's packets, in order. */
  static checked(
    referee: ConformanceChecker,
    direction: Direction,
    outcome: Outcome,
    frame: Frame,
    version: ProtocolVersion,
    facts: PacketFacts & PacketContext,
  ): LazyPacketEvent {
    const isClient = direction === 'uplink';
    if (outcome === 'generated') referee.trackInjected(isClient, frame, version);
    const isOwnAffair = outcome === 'generated' || outcome === 'absorbed';
    const defect = isOwnAffair ? undefined : referee.check(isClient, frame, version, facts);
    if (!isOwnAffair && referee.spillsSecret(isClient)) {
      const event = new LazyPacketEvent(direction, outcome, frameOf(NOTHING_SHOWN), version, {
        why: facts.why,
      });
      return Object.assign(event, { defect: defect && { ...defect, end: event.size } });
    }
    const event = new LazyPacketEvent(direction, outcome, frame, version, facts);
    if (defect) event.defect = maskedDefect(defect, frame, version);
    return event;
  }

  /** Moves the note on this packet, if there is one, from its client to this event. */
  takeAuditNote(notes: AuditNotes): void {
    if (this.outcome === 'generated') return;
    const isDelivery = this.type === 'publish' && this.direction === 'downlink';
    const action = (isDelivery ? 'deliver' : this.type) as AuditedAction;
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
      const at = topicEndOf(this.#frame);
      return this.qos && at + 2 <= end ? uint16At(buffer, at) : undefined;
    }
    const code = codeOf(this.#frame);
    const hasId = code >= PacketCode.puback && code <= PacketCode.unsuback;
    return hasId && this.#frame.end - this.#frame.body >= 2 ? leadingPacketId(this.#frame) : undefined;
  }

  get reasonNames(): string[] {
    return reasonNames(this.#replacement ? frameOf(this.#replacement) : this.#frame, this.#version);
  }

  get bytes(): Buffer {
    if (!mayHoldSecrets(this.#frame, this.#version)) return maskedCopy(this.#frame, this.#version);
    // Masking decodes the properties, so it is done once for all observers.
    return Buffer.from((this.#masked ??= maskedCopy(this.#frame, this.#version)));
  }

  get bytesAfter(): Buffer | undefined {
    return this.#replacement && maskedCopy(frameOf(this.#replacement), this.#version);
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
    const isHead = this.size > this.#frame.end - this.#frame.start;
    const packet = decodePacket(isHead ? reframed(bytes) : bytes, this.#version);
    if (packet?.cmd === 'publish') packet.topic ||= this.topic ?? '';
    return packet;
  }
}
