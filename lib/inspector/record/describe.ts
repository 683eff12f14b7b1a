// Entries as the API shows them. All decoding happens here, when someone looks.

import { decodePacket, type Packet, type ProtocolVersion } from '../../api.js';
import { previewPayload } from '../../support/payload-preview.js';
import type { PacketContent, PacketDetail, PacketSummary, Payload } from '../schema.js';
import { declaredSize, payloadStart, reframed } from './framing.js';
import type { Entry } from './history.js';
import { describePayload, type KeptBytes, restore } from './kept-bytes.js';

const PREVIEW_BYTES = 512;
const RETAIN = 0b0001;
const DUP = 0b1000;
/** What mqtt-packet puts on packets of every type, whether or not they have it. */
const COMMON_FIELDS = ['cmd', 'length', 'messageId', 'topic', 'qos', 'retain', 'dup', 'payload'];

export function isShortened(head: Buffer): boolean {
  return head.length < declaredSize(head);
}

/** Only a PUBLISH survives shortening, and only if the cut falls in its payload. */
export function decodeKept(head: Buffer, { type, origin }: Entry): Packet | undefined {
  if (!isShortened(head)) return decodePacket(head, origin.protocolVersion);
  const isCutInPayload = type === 'publish' && payloadStart(head, origin.protocolVersion) <= head.length;
  return isCutInPayload ? decodePacket(reframed(head), origin.protocolVersion) : undefined;
}

function payloadOf(head: Buffer, version: ProtocolVersion, limit: number): Payload | undefined {
  const start = payloadStart(head, version);
  if (start > head.length) return undefined;
  return describePayload(head.subarray(start), declaredSize(head) - start, limit);
}

function filtersOf(entry: Entry): string[] | undefined {
  if (entry.type !== 'subscribe' && entry.type !== 'unsubscribe') return undefined;
  const packet = decodeKept(restore(entry.bytes), entry);
  if (packet?.cmd === 'subscribe') return packet.subscriptions.map(({ topic }) => topic);
  return packet?.cmd === 'unsubscribe' ? packet.unsubscriptions : undefined;
}

export function summarize(entry: Entry): PacketSummary {
  const { origin, ackMs } = entry;
  const publish = entry.type === 'publish' ? restore(entry.bytes) : undefined;
  const flags = publish?.[0] ?? 0;
  return {
    id: entry.id,
    time: new Date(entry.time).toISOString(),
    connection: origin.connection,
    clientId: origin.clientId,
    direction: entry.direction,
    type: entry.type,
    size: entry.size,
    outcome: entry.outcome,
    reason: entry.reason,
    handler: entry.handler,
    topic: entry.topic,
    topicAfter: entry.topicAfter,
    qos: entry.qos,
    retain: (flags & RETAIN) !== 0 || undefined,
    dup: (flags & DUP) !== 0 || undefined,
    payload: publish && payloadOf(publish, origin.protocolVersion, PREVIEW_BYTES),
    filters: filtersOf(entry),
    packetId: entry.packetId,
    reasonCodes: entry.reasonCodes,
    ackMs: ackMs === undefined ? undefined : Math.round(ackMs * 100) / 100,
    acknowledges: entry.acknowledges,
  };
}

/** Binary values become text if they are text, else `0x` and hex. */
function plain(value: unknown): unknown {
  if (Buffer.isBuffer(value)) {
    const { format, preview } = previewPayload(value, value.length);
    return format === 'hex' ? `0x${preview}` : preview;
  }
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, plain(inner)]));
}

function fieldsOf(packet: Packet): Record<string, unknown> {
  const own = Object.entries(packet).filter(([name]) => !COMMON_FIELDS.includes(name));
  const decoded = Object.fromEntries(own.map(([name, value]) => [name, plain(value)]));
  const fields = { packetId: packet.messageId, ...decoded };
  if (packet.cmd !== 'publish') return fields;
  return { topic: packet.topic, qos: packet.qos, retain: packet.retain, dup: packet.dup, ...fields };
}

function contentOf(kept: KeptBytes, entry: Entry): PacketContent {
  const head = restore(kept);
  const version = entry.origin.protocolVersion;
  const packet = decodeKept(head, entry);
  const payload = entry.type === 'publish' ? payloadOf(head, version, head.length) : undefined;
  return {
    fields: packet && fieldsOf(packet),
    payload: payload && { ...payload, hex: head.toString('hex', payloadStart(head, version)) },
    hex: head.toString('hex'),
    shortened: isShortened(head),
  };
}

export function detail(entry: Entry): PacketDetail {
  const { bytes, bytesAfter } = entry;
  const contentAfter = bytesAfter === undefined ? undefined : contentOf(bytesAfter, entry);
  return { ...summarize(entry), content: contentOf(bytes, entry), contentAfter };
}
