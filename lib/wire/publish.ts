import {
  DUP,
  firstByte,
  type Frame,
  NO_BYTES,
  PacketCode,
  type ProtocolVersion,
  type QoS,
  qosIn,
  topicEndOf,
  uint16At,
  unlessMalformed,
  WireError,
} from './frame.js';
import { NO_ALIAS, scanProperties } from './properties.js';
import { Reader } from './reader.js';
import { allocateFrame } from './slab.js';
import {
  assemble,
  checkedFieldSize,
  propertyBlock,
  text,
  utf8Size,
  varintSize,
  writeUtf8,
  writeVarint,
} from './writer.js';

export const RETAIN = 0b0001;

/** The flags and field offsets of a PUBLISH. An instance is reused from packet to packet, to avoid allocations. */
export class PublishHeader {
  flags = 0;
  qos: QoS = 0;
  topicStart = 0;
  topicEnd = 0;
  packetId = 0;
  alias = NO_ALIAS;
  propertiesStart = 0;
  payloadStart = 0;

  constructor(
    readonly version: ProtocolVersion,
    private readonly isFromClient = false,
  ) {}

  get retain(): boolean {
    return (this.flags & RETAIN) !== 0;
  }

  get dup(): boolean {
    return (this.flags & DUP) !== 0;
  }

  /** Validates everything except the topic's text, which the caller validates or decodes. */
  read(frame: Frame): this {
    const { buffer, body, end } = frame;
    this.flags = firstByte(frame);
    // `qosIn` is inlined by hand. Every message passes through here, and the call would make this 10% slower.
    const qos = (this.flags >> 1) & 3;
    if (qos === 3) throw new WireError('its QoS is 3');
    this.qos = qos as QoS;

    this.topicStart = body + 2;
    this.topicEnd = this.topicStart + uint16At(buffer, body);
    const idEnd = qos === 0 ? this.topicEnd : this.topicEnd + 2;
    if (idEnd > end) throw new WireError(`it ends inside its ${this.topicEnd > end ? 'topic' : 'packet id'}`);
    this.packetId = qos === 0 ? 0 : uint16At(buffer, this.topicEnd);

    this.propertiesStart = this.payloadStart = idEnd;
    if (this.version === 5) this.readProperties(new Reader(buffer, idEnd, end));
    return this;
  }

  private readProperties(reader: Reader): void {
    const start = reader.skip(reader.varint('property length'), 'properties');
    this.propertiesStart = start;
    this.payloadStart = reader.offset;
    this.alias = scanProperties(new Reader(reader.buffer, start, reader.offset), this.isFromClient);
  }
}

/** Returns undefined if the PUBLISH is malformed, or is truncated before its payload. */
export function readableHeader(frame: Frame, version: ProtocolVersion): PublishHeader | undefined {
  return unlessMalformed(() => new PublishHeader(version).read(frame));
}

/** The head of a streamed PUBLISH includes at least this many bytes of its payload. */
export const SHOWN_PAYLOAD = 32 * 1024;

/** The offset of a PUBLISH's payload, or Infinity if `head` is too short to tell. */
export function payloadStartIn(head: Frame, version: ProtocolVersion): number {
  const properties = topicEndOf(head) + (qosIn(firstByte(head)) === 0 ? 0 : 2);
  if (version !== 5) return properties;
  if (properties + 4 > head.end) return Infinity;
  const reader = new Reader(head.buffer, properties, head.end);
  return reader.varint('property length') + reader.offset;
}

/** The unvalidated topic of a PUBLISH, for display. Undefined if it is empty or truncated. */
export function writtenTopic(frame: Frame): string | undefined {
  const start = frame.body + 2;
  const end = topicEndOf(frame);
  return end > frame.end || end === start ? undefined : frame.buffer.toString('utf8', start, end);
}

/** A field that is undefined keeps its bytes. */
export interface PublishEdits {
  topic: string | undefined;
  retain: boolean;
  properties: Buffer | undefined;
  payload: Uint8Array | undefined;
}

/**
 * Builds an edited copy of a PUBLISH. For a streamed message, the frame and the result are only the head, and
 * `streamedBytes` more bytes follow, which the Remaining Length must include.
 */
export function rewritePublish(
  frame: Frame,
  header: PublishHeader,
  edits: PublishEdits,
  streamedBytes = 0,
): Frame {
  const { buffer, end } = frame;
  const { topic, payload } = edits;
  const topicSize = topic === undefined ? header.topicEnd - header.topicStart : utf8Size(topic);
  const properties = header.version === 5 ? edits.properties : undefined;
  const idEnd = header.topicEnd + (header.qos === 0 ? 0 : 2);
  // What follows the topic is copied in one piece, up to the first field that changed.
  const keptEnd = properties ? idEnd : payload ? header.payloadStart : end;
  const tail = payload ?? (properties ? buffer.subarray(header.payloadStart, end) : NO_BYTES);
  const propertiesSize = properties ? varintSize(properties.length) + properties.length : 0;
  const length = 2 + topicSize + (keptEnd - header.topicEnd) + propertiesSize + tail.length;

  const rewritten = allocateFrame(1 + varintSize(length + streamedBytes), length);
  const { buffer: packet, start, body } = rewritten;
  packet[start] = edits.retain ? header.flags | RETAIN : header.flags & ~RETAIN;
  writeVarint(packet, start + 1, length + streamedBytes);
  let offset = packet.writeUInt16BE(checkedFieldSize(topicSize, 'topic'), body);
  if (topic === undefined) buffer.copy(packet, offset, header.topicStart, header.topicEnd);
  else writeUtf8(packet, offset, topic, topicSize);
  offset += topicSize;
  offset += buffer.copy(packet, offset, header.topicEnd, keptEnd);
  if (properties) {
    offset = writeVarint(packet, offset, properties.length);
    offset += properties.copy(packet, offset);
  }
  if (tail.length > 0) packet.set(tail, offset);
  return rewritten;
}

/** Encodes a PUBLISH at QoS 0. */
export function writePublish(
  {
    topic,
    retain,
    properties,
    payload,
  }: { topic: string; retain: boolean; properties: Buffer; payload: Uint8Array },
  version: ProtocolVersion,
): Buffer {
  const parts = [text(topic, 'topic'), version === 5 ? propertyBlock(properties) : NO_BYTES, payload];
  return assemble((PacketCode.publish << 4) | (retain ? RETAIN : 0), parts);
}
