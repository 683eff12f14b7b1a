import { decodePacket, type Packet } from '../wire/codec.js';
import {
  codeOf,
  type Frame,
  frameOf,
  leadingPacketId,
  PacketCode,
  type PacketType,
  type ProtocolVersion,
  type QoS,
  typeOf,
} from '../wire/frame.js';
import { maskedCopy } from '../wire/mask.js';
import { PublishHeader } from '../wire/publish.js';
import { reasonNames } from '../wire/reason-codes.js';
import { reframed } from '../wire/writer.js';
import type { Direction, Outcome, PacketEvent } from './handler.js';

export interface Why {
  readonly reason: string;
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
  readonly why?: Why | undefined;
}

export class LazyPacketEvent implements PacketEvent {
  readonly type: PacketType;
  readonly size: number;
  readonly topic: string | undefined;
  readonly reason: string | undefined;
  readonly handler: string | undefined;
  readonly #version: ProtocolVersion;
  readonly #frame: Frame;
  readonly #replacement: Buffer | undefined;
  #header: PublishHeader | undefined;
  #packet: Packet | undefined;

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
    this.size = end - start + (facts.rest ?? 0);
    this.topic = facts.topic;
    this.reason = facts.why?.reason;
    this.handler = facts.why?.handler;
  }

  get qos(): QoS | undefined {
    return this.type === 'publish' ? this.#publishHeader().qos : undefined;
  }

  get packetId(): number | undefined {
    if (this.type === 'publish') return this.qos === 0 ? undefined : this.#publishHeader().packetId;
    const code = codeOf(this.#frame);
    const hasId = code >= PacketCode.puback && code <= PacketCode.unsuback;
    return hasId && this.#frame.end - this.#frame.body >= 2 ? leadingPacketId(this.#frame) : undefined;
  }

  get reasonNames(): string[] {
    return reasonNames(this.#replacement ? frameOf(this.#replacement) : this.#frame, this.#version);
  }

  get bytes(): Buffer {
    return maskedCopy(this.#frame, this.#version);
  }

  get bytesAfter(): Buffer | undefined {
    return this.#replacement && maskedCopy(frameOf(this.#replacement), this.#version);
  }

  get packet(): Packet | undefined {
    return (this.#packet ??= this.#decode(this.bytes));
  }

  get before(): Packet | undefined {
    return this.#replacement && this.packet;
  }

  get after(): Packet | undefined {
    const bytes = this.bytesAfter;
    return bytes && this.#decode(bytes);
  }

  #publishHeader(): PublishHeader {
    return (this.#header ??= new PublishHeader(this.#version).read(this.#frame));
  }

  #decode(bytes: Buffer): Packet | undefined {
    const isHead = this.size > this.#frame.end - this.#frame.start;
    const packet = decodePacket(isHead ? reframed(bytes) : bytes, this.#version);
    if (packet?.cmd === 'publish') packet.topic ||= this.topic ?? '';
    return packet;
  }
}
