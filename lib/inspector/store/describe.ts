// Entries as the API shows them. All decoding happens here, when someone looks.

import type { Packet, ProtocolVersion } from '../../api.js';
import type { Decoded } from '../../payload/decoder.js';
import { shortened } from '../../support/detached.js';
import { previewPayload } from '../../support/payload-preview.js';
import type { PacketContent, PacketDetail, PacketSummary, Payload } from '../schema.js';
import { hundredths, isoTime } from '../../support/times.js';
import { isRetained, isRetry, payloadStart, unmarked, wholeSize } from '../../packets/framing.js';
import type { DecodeCache } from './decode-cache.js';
import type { HistoryEntry } from './history.js';
import { describePayload, type StoredBytes, fromStored } from './stored-bytes.js';
import { decodeStored, encodedOf, filtersOf, isShortened } from './stored-packet.js';

const PREVIEW_BYTES = 512;
const MAX_BRIEF_SIZE = 128 * 1024;
/** What mqtt-packet puts on packets of every type, whether or not they have it. */
const COMMON_FIELDS = ['cmd', 'length', 'messageId', 'topic', 'qos', 'retain', 'dup', 'payload'];
/** All deliveries of a message share one decoded value. */
const previews = new WeakMap<Decoded, Payload['decoded']>();

function payloadOf(head: Buffer, version: ProtocolVersion, limit: number): Payload | undefined {
  const start = payloadStart(head, version);
  if (start > head.length) return undefined;
  return describePayload(head.subarray(start), wholeSize(head) - start, limit);
}

/** For lists and searches, which decode many. */
export function decodeForList(
  decoder: DecodeCache,
  entry: HistoryEntry,
  bytes = entry.bytes,
): Decoded | undefined {
  return decoder.decode(encodedOf(entry, bytes), entry.id, MAX_BRIEF_SIZE);
}

export function previewDecoded(decoded: Decoded | undefined): Payload['decoded'] {
  if (!decoded || 'error' in decoded || decoded.format === 'json' || decoded.format === 'text')
    return undefined;
  if (!previews.has(decoded)) {
    const preview = shortened(JSON.stringify(decoded.value), PREVIEW_BYTES);
    previews.set(decoded, { format: decoded.guess ? `${decoded.format}?` : decoded.format, preview });
  }
  return previews.get(decoded);
}

function connectOf(entry: HistoryEntry): PacketSummary['connect'] {
  const packet = entry.type === 'connect' ? decodeStored(fromStored(entry.bytes), entry) : undefined;
  if (packet?.cmd !== 'connect') return undefined;
  return {
    protocolVersion: entry.origin.protocolVersion,
    username: packet.username,
    willTopic: packet.will?.topic,
  };
}

function payloadSummary(publish: Buffer, entry: HistoryEntry, decoder: DecodeCache): Payload | undefined {
  const payload = payloadOf(publish, entry.origin.protocolVersion, PREVIEW_BYTES);
  const encoded = encodedOf(entry, entry.bytes, publish);
  if (!payload || decoder.isText(encoded)) return payload;
  return { ...payload, decoded: previewDecoded(decoder.decode(encoded, entry.id, MAX_BRIEF_SIZE)) };
}

export function summarize(entry: HistoryEntry, decoder: DecodeCache): PacketSummary {
  const { origin, ackMs } = entry;
  const publish = entry.type === 'publish' ? fromStored(entry.bytes) : undefined;
  return {
    id: entry.id,
    time: isoTime(entry.time),
    connection: origin.connection,
    clientId: origin.clientId,
    direction: entry.direction,
    type: entry.type,
    size: entry.size,
    outcome: entry.outcome,
    reason: entry.reason,
    reasonKind: entry.reasonKind,
    handler: entry.handler,
    wouldDeny: entry.wouldDeny,
    topic: entry.topic,
    topicAfter: entry.topicAfter,
    qos: entry.qos,
    retain: publish && isRetained(publish) ? true : undefined,
    dup: publish && isRetry(publish) ? true : undefined,
    payload: publish && payloadSummary(publish, entry, decoder),
    filters: filtersOf(entry),
    filterDecisions: entry.filterDecisions,
    connect: connectOf(entry),
    packetId: entry.packetId,
    reasonCodes: entry.reasonCodes,
    defect: unmarked(entry.defect),
    ackMs: ackMs === undefined ? undefined : hundredths(ackMs),
    acknowledges: entry.acknowledges,
  };
}

/** With all of the payload that the entry has, and all of what that says. */
export function summarizeInFull(entry: HistoryEntry, decoder: DecodeCache): PacketSummary {
  const summary = summarize(entry, decoder);
  if (!summary.payload) return summary;
  const publish = fromStored(entry.bytes);
  const payload = payloadOf(publish, entry.origin.protocolVersion, Infinity);
  const encoded = encodedOf(entry, entry.bytes, publish);
  const read = decoder.isText(encoded)
    ? undefined
    : decoder.decode(encoded, entry.id, Math.max(MAX_BRIEF_SIZE, publish.length));
  const brief = previewDecoded(read);
  const decoded =
    brief && read && 'value' in read ? { ...brief, preview: JSON.stringify(read.value) } : undefined;
  return { ...summary, payload: payload && { ...payload, decoded } };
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

function contentOf(kept: StoredBytes, entry: HistoryEntry): PacketContent {
  const head = fromStored(kept);
  const version = entry.origin.protocolVersion;
  const packet = decodeStored(head, entry);
  const payload = entry.type === 'publish' ? payloadOf(head, version, head.length) : undefined;
  return {
    fields: packet && fieldsOf(packet),
    payload: payload && { ...payload, hex: head.toString('hex', payloadStart(head, version)) },
    hex: head.toString('hex'),
    shortened: isShortened(head),
  };
}

export function detail(entry: HistoryEntry, decoder: DecodeCache): PacketDetail {
  const { bytes, bytesAfter, defect } = entry;
  const decode = (kept: StoredBytes | undefined): Decoded | undefined =>
    entry.type === 'publish' && kept !== undefined
      ? decoder.decode(encodedOf(entry, kept), entry.id)
      : undefined;
  return {
    ...summarize(entry, decoder),
    content: contentOf(bytes, entry),
    defectBytes: defect && { start: defect.start, end: defect.end },
    contentAfter: bytesAfter === undefined ? undefined : contentOf(bytesAfter, entry),
    decoded: decode(bytes),
    decodedAfter: decode(bytesAfter),
  };
}
