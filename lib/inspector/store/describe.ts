// Converts history entries to the API's JSON. Payloads are decoded here, on request, and not as packets are recorded.

import type { Packet, ProtocolVersion } from '../../api.js';
import type { Decoded } from '../../payload/decoder.js';
import { shortened } from '../../support/detached.js';
import { previewPayload } from '../../support/payload-preview.js';
import type { Answer, PacketContent, PacketDetail, PacketSummary, Payload } from '../schema.js';
import { hundredths, isoTime } from '../../support/times.js';
import {
  hasProperties,
  isRetained,
  isRetry,
  payloadStart,
  unmarked,
  wholeSize,
} from '../../packets/framing.js';
import type { DecodeCache } from './decode-cache.js';
import type { History, HistoryEntry } from './history.js';
import { describePayload, type StoredBytes, fromStored } from './stored-bytes.js';
import { decodeStored, encodedOf, filtersOf, isShortened } from './stored-packet.js';

const PREVIEW_BYTES = 512;
const MAX_LIST_DECODE_SIZE = 128 * 1024;
/** Fields that mqtt-packet sets on every packet, even on types that do not have them. */
const COMMON_FIELDS = ['cmd', 'length', 'messageId', 'topic', 'qos', 'retain', 'dup', 'payload'];
/** All deliveries of a message share one decoded value, so its preview is cached by that value. */
const previews = new WeakMap<Decoded, Payload['decoded']>();

function payloadOf(head: Buffer, version: ProtocolVersion, limit: number): Payload | undefined {
  const start = payloadStart(head, version);
  if (start > head.length) return undefined;
  return describePayload(head.subarray(start), wholeSize(head) - start, limit);
}

/** Decodes with a lower size limit, because lists and searches decode many payloads. */
export function decodeForList(
  decoder: DecodeCache,
  entry: HistoryEntry,
  bytes = entry.bytes,
): Decoded | undefined {
  return decoder.decode(encodedOf(entry, bytes), entry.id, MAX_LIST_DECODE_SIZE);
}

/** A short JSON preview of a decoded binary payload. JSON and text need none. A guessed format ends in `?`. */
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
  return { ...payload, decoded: previewDecoded(decoder.decode(encoded, entry.id, MAX_LIST_DECODE_SIZE)) };
}

/** One row of the packet list, with a preview of the payload. */
export function summarize(entry: HistoryEntry, decoder: DecodeCache): PacketSummary {
  const { origin, ackMs } = entry;
  const publish = entry.type === 'publish' ? fromStored(entry.bytes) : undefined;
  return {
    id: entry.id,
    time: isoTime(entry.time),
    connection: origin.connection,
    clientId: origin.clientId,
    username: origin.username,
    direction: entry.direction,
    type: entry.type,
    size: entry.size,
    outcome: entry.outcome,
    reason: entry.reason,
    reasonKind: entry.reasonKind,
    handler: entry.handler,
    rewrittenBy: entry.rewrittenBy,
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

/** Like `summarize`, but with the whole stored payload and the whole decoded value instead of previews. */
export function summarizeInFull(entry: HistoryEntry, decoder: DecodeCache): PacketSummary {
  const summary = summarize(entry, decoder);
  if (!summary.payload) return summary;
  const publish = fromStored(entry.bytes);
  const payload = payloadOf(publish, entry.origin.protocolVersion, Infinity);
  const encoded = encodedOf(entry, entry.bytes, publish);
  const result = decoder.isText(encoded)
    ? undefined
    : decoder.decode(encoded, entry.id, Math.max(MAX_LIST_DECODE_SIZE, publish.length));
  const short = previewDecoded(result);
  const decoded =
    short && result && 'value' in result ? { ...short, preview: JSON.stringify(result.value) } : undefined;
  return { ...summary, payload: payload && { ...payload, decoded } };
}

/** Converts each Buffer to a string: its text if it is text, otherwise `0x` and hex. Text that starts with `0x` is written in hex too. */
function toJsonValue(value: unknown): unknown {
  if (Buffer.isBuffer(value)) {
    const { format, preview } = previewPayload(value, value.length);
    return format === 'hex' || preview.startsWith('0x') ? `0x${value.toString('hex')}` : preview;
  }
  if (Array.isArray(value)) return value.map(toJsonValue);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, toJsonValue(inner)]));
}

/** The texts in a packet's MQTT 5 properties as the details show them, and the names of its user properties. */
export function propertyTexts(entry: HistoryEntry, stored: StoredBytes): string[] {
  const version = entry.origin.protocolVersion;
  if (version !== 5) return [];
  const head = fromStored(stored);
  const packet =
    entry.type !== 'publish' || hasProperties(head, version) ? decodeStored(head, entry) : undefined;
  const properties = packet && 'properties' in packet ? packet.properties : undefined;
  const { userProperties = {}, ...others } = toJsonValue(properties ?? {}) as { userProperties?: object };
  return [Object.entries(userProperties), Object.values(others)]
    .flat(3)
    .filter((value) => typeof value === 'string');
}

function fieldsOf(packet: Packet): Record<string, unknown> {
  const specific = Object.entries(packet).filter(([name]) => !COMMON_FIELDS.includes(name));
  const decoded = Object.fromEntries(specific.map(([name, value]) => [name, toJsonValue(value)]));
  const fields = { packetId: packet.messageId, ...decoded };
  if (packet.cmd !== 'publish') return fields;
  return { topic: packet.topic, qos: packet.qos, retain: packet.retain, dup: packet.dup, ...fields };
}

function contentOf(stored: StoredBytes, entry: HistoryEntry): PacketContent {
  const head = fromStored(stored);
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

/** The packets that answer a request. Undefined for a packet that is an answer itself. */
export async function answersTo(request: HistoryEntry, history: History): Promise<Answer[] | undefined> {
  if (request.acknowledges !== undefined) return undefined;
  const answers = await history.search(({ acknowledges }) => acknowledges === request.id);
  return answers.map(({ id, type, outcome, reason, ackMs = 0 }) => ({
    id,
    type,
    outcome,
    reason,
    ackMs: hundredths(ackMs),
  }));
}

/** Everything about one packet: its summary, fields, bytes and decoded payload, before and after any rewrite. */
export function detail(entry: HistoryEntry, decoder: DecodeCache): PacketDetail {
  const { bytes, bytesAfter, defect } = entry;
  const decode = (stored: StoredBytes | undefined): Decoded | undefined =>
    entry.type === 'publish' && stored !== undefined
      ? decoder.decode(encodedOf(entry, stored), entry.id)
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
