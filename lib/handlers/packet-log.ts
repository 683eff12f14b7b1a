import {
  type Client,
  type Handler,
  type Packet,
  type PacketEvent,
  type ProtocolVersion,
  topicMatches,
} from '../api.js';
import {
  SHOWN_PAYLOAD,
  isRetained,
  isRetry,
  payloadStart,
  topicOf,
  unmarked,
  wholeSize,
} from '../packets/framing.js';
import type { SelectiveObserver } from '../hooks/built-in-access.js';
import { matchesClientId } from '../packets/clients.js';
import { type Annotations, isUnremarkable, type PacketRecord, recordOf } from '../record/packet-record.js';
import { boundedFields, MAX_LOGGED_ITEMS, MAX_LOGGED_TEXT } from '../support/log-fields.js';
import type { Logger } from '../support/logger.js';
import { previewPayload } from '../support/payload-preview.js';
import { asBuiltIn } from './built-in.js';

export interface PacketLogOptions {
  readonly logger: Logger;
  /** How much of a payload to show; 0 hides payloads. By default, 256. */
  readonly payloadBytes?: number | undefined;
  /** Log only the messages under these topic filters. */
  readonly topics?: readonly string[] | undefined;
  /** Log only the packets of these client ids. A trailing `*` matches any suffix. */
  readonly clients?: readonly string[] | undefined;
  /** Called before each line is logged. If it returns true, the line is dropped. */
  readonly shed?: (() => boolean) | undefined;
  /**
   * A fast path for ordinary forwarded packets, much cheaper than `logger`. It receives a line's fields as JSON
   * without the braces.
   */
  readonly writeFields?: ((fields: string) => void) | undefined;
}

const HAS_DETAILS = new Set(['connect', 'connack', 'subscribe', 'unsubscribe']);

/**
 * The record fields that the fast path handles: `fastPathFields` writes the ones named here and `outcome`, and a packet
 * with any other annotation takes the slow path. A new field must be added there, or to `LOGGED_ELSEWHERE`.
 */
type OnFastPath =
  'direction' | 'type' | 'topic' | 'qos' | 'packetId' | 'reasonCodes' | 'size' | keyof Annotations;

/** Fields to leave out. A line shows the first two as `after` and `filters`, and audits get their own lines. */
const LOGGED_ELSEWHERE: Record<Exclude<keyof PacketRecord, OnFastPath>, undefined> & Partial<PacketRecord> = {
  topicAfter: undefined,
  filterDecisions: undefined,
  wouldDeny: undefined,
};

function details(packet: Packet | undefined): object {
  switch (packet?.cmd) {
    case 'connect': {
      const { clientId, username, protocolVersion, clean, keepalive, will } = packet;
      return { clientId, username, protocolVersion, clean, keepalive, willTopic: will?.topic };
    }
    case 'connack':
      return { sessionPresent: packet.sessionPresent };
    case 'subscribe':
      return {
        filters: packet.subscriptions.map(({ topic }) => topic),
        filterQos: packet.subscriptions.map(({ qos }) => qos),
      };
    case 'unsubscribe':
      return { filters: packet.unsubscriptions };
    default:
      return {};
  }
}

interface MessageDetails {
  readonly topic: string;
  readonly retain: true | undefined;
  readonly dup: true | undefined;
  readonly payloadSize: number;
  readonly payload: string | undefined;
  readonly payloadHex: string | undefined;
}

function messageDetails(
  bytes: Buffer,
  topic: string,
  version: ProtocolVersion,
  payloadBytes: number,
): MessageDetails {
  const payload = bytes.subarray(payloadStart(bytes, version));
  const { format, preview } = payloadBytes > 0 ? previewPayload(payload, payloadBytes) : {};
  return {
    topic,
    retain: isRetained(bytes) || undefined,
    dup: isRetry(bytes) || undefined,
    payloadSize: payload.length + (bytes.length > SHOWN_PAYLOAD ? wholeSize(bytes) - bytes.length : 0),
    payload: format === 'text' ? preview : undefined,
    payloadHex: format === 'hex' ? preview : undefined,
  };
}

function fieldsOf(client: Client, event: PacketEvent, payloadBytes: number): object {
  const { connection, id, assignedId: clientId = id, protocolVersion } = client;
  const { type, topic, bytesAfter } = event;
  const common = {
    connection,
    clientId,
    ...recordOf(event, undefined),
    ...LOGGED_ELSEWHERE,
    defect: unmarked(event.defect),
  };
  if (HAS_DETAILS.has(type))
    return { ...common, ...details(event.packet), after: bytesAfter && details(event.after) };
  if (topic === undefined) return common;
  return {
    ...common,
    ...messageDetails(event.bytes, topic, protocolVersion, payloadBytes),
    after:
      bytesAfter && messageDetails(bytesAfter, topicOf(bytesAfter) || topic, protocolVersion, payloadBytes),
  };
}

/** Whether no field needs truncating, which `fastPathFields` does not do. */
function isShort({ id, assignedId = id }: Client, { type, topic = '', size }: PacketEvent): boolean {
  const mayListManyCodes = (type === 'suback' || type === 'unsuback') && size > MAX_LOGGED_ITEMS;
  return assignedId.length <= MAX_LOGGED_TEXT && topic.length <= MAX_LOGGED_TEXT && !mayListManyCodes;
}

/** A JSON string. It skips JSON.stringify for printable ASCII that has no quote or backslash. */
function quoted(text: string): string {
  return /[^ !#-[\]-~]/.test(text) ? JSON.stringify(text) : `"${text}"`;
}

/** The same fields as `fieldsOf` returns for an ordinary forwarded packet, serialised by hand for speed. */
function fastPathFields(client: Client, event: PacketEvent, payloadBytes: number): string {
  const { direction, type, topic, qos, packetId, size } = event;
  let line = `"connection":${client.connection},"clientId":${quoted(client.assignedId ?? client.id)},"direction":"${direction}","type":"${type}"`;
  if (topic !== undefined) line += `,"topic":${quoted(topic)},"qos":${qos ?? 0}`;
  if (packetId !== undefined) line += `,"packetId":${packetId}`;
  const reasonNames = topic === undefined ? event.reasonNames : undefined;
  if (reasonNames?.length) line += `,"reasonCodes":${JSON.stringify(reasonNames)}`;
  line += `,"size":${size},"outcome":"forwarded"`;
  if (topic === undefined) return line;

  const { retain, dup, payloadSize, payload, payloadHex } = messageDetails(
    event.bytes,
    topic,
    client.protocolVersion,
    payloadBytes,
  );
  line += `${retain ? ',"retain":true' : ''}${dup ? ',"dup":true' : ''},"payloadSize":${payloadSize}`;
  if (payload !== undefined) return `${line},"payload":${quoted(payload)}`;
  return payloadHex === undefined ? line : `${line},"payloadHex":"${payloadHex}"`;
}

function isListed({ id, assignedId = id }: Client, patterns: readonly string[] | undefined): boolean {
  return patterns?.some((pattern) => matchesClientId(pattern, assignedId)) ?? true;
}

/** Whether the packet is a message whose topic, before or after a rewrite, matches one of the filters. */
function isUnder(filters: readonly string[], event: PacketEvent): boolean {
  const matches = (topic: string | undefined): boolean =>
    topic !== undefined && filters.some((filter) => topicMatches(filter, topic));
  if (event.type !== 'publish') return false;
  if (matches(event.topic)) return true;
  const { bytesAfter } = event;
  return matches(bytesAfter && topicOf(bytesAfter));
}

function logPacket(client: Client, event: PacketEvent, options: PacketLogOptions): void {
  const { logger, payloadBytes = 256, topics, shed, writeFields } = options;
  if ((topics && !isUnder(topics, event)) || shed?.()) return;
  const takesFastPath = isUnremarkable(event) && !HAS_DETAILS.has(event.type) && isShort(client, event);
  if (writeFields && takesFastPath) writeFields(fastPathFields(client, event, payloadBytes));
  else logger.debug(boundedFields(fieldsOf(client, event, payloadBytes)), 'packet');
}

/** Logs a line for each packet, at level `debug`. */
export function packetLog(options: PacketLogOptions): Handler {
  return adjustablePacketLog(() => options);
}

/**
 * A packet log whose options can change while clients are connected. It is off while `currentOptions` returns
 * undefined. After a change, call the proxy's `updateObservation()`.
 */
export function adjustablePacketLog(currentOptions: () => PacketLogOptions | undefined): Handler {
  function wants(client: Client | undefined): boolean {
    const options = currentOptions();
    return options !== undefined && (client === undefined || isListed(client, options.clients));
  }

  function packet(client: Client, event: PacketEvent): void {
    const options = currentOptions();
    if (options && isListed(client, options.clients)) logPacket(client, event, options);
  }

  return asBuiltIn({
    name: 'packet-log',
    needsDefects: true,
    needsPayload: (client) => (currentOptions()?.payloadBytes ?? 0) >= SHOWN_PAYLOAD && wants(client),
    packet: Object.assign(packet, { wants }) satisfies SelectiveObserver,
  });
}
