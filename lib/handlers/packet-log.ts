import {
  type Client,
  type Handler,
  maskTokens,
  type Packet,
  type PacketEvent,
  type ProtocolVersion,
  topicMatches,
} from '../api.js';
import {
  SHOWN_PAYLOAD,
  hasProperties,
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
import { printable } from '../support/printable.js';
import { asBuiltIn } from './built-in.js';
import { loggedProperties } from './logged-properties.js';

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
/** A packet other than a PUBLISH that is no larger than this has no room for a property. */
const MAX_SIZE_WITHOUT_PROPERTIES = 6;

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
  const { connection, id, assignedId: clientId = id, protocolVersion: version } = client;
  const { type, topic, bytesAfter } = event;
  const showsData = payloadBytes > 0;
  const common = {
    connection,
    clientId,
    username: maskTokens(client.username),
    ...recordOf(event, undefined),
    ...LOGGED_ELSEWHERE,
    defect: unmarked(event.defect),
  };
  if (topic === undefined) {
    const describe = (packet: Packet | undefined): object => ({
      ...details(packet),
      properties: loggedProperties(packet, showsData),
    });
    if (HAS_DETAILS.has(type))
      return { ...common, ...describe(event.packet), after: bytesAfter && describe(event.after) };
    return version === 5 ? { ...common, ...describe(event.packet) } : common;
  }
  const describeMessage = (bytes: Buffer, shownTopic: string, decoded: 'packet' | 'after'): object => ({
    ...messageDetails(bytes, shownTopic, version, payloadBytes),
    properties: hasProperties(bytes, version) ? loggedProperties(event[decoded], showsData) : undefined,
  });
  return {
    ...common,
    ...describeMessage(event.bytes, topic, 'packet'),
    after: bytesAfter && describeMessage(bytesAfter, topicOf(bytesAfter) || topic, 'after'),
  };
}

/** Whether no field of the packet needs truncating, which `fastPathFields` does not do. */
function isShort({ type, topic = '', size }: PacketEvent): boolean {
  const mayListManyCodes = (type === 'suback' || type === 'unsuback') && size > MAX_LOGGED_ITEMS;
  return topic.length <= MAX_LOGGED_TEXT && !mayListManyCodes;
}

interface ClientFields {
  readonly clientId: string;
  readonly username: string | undefined;
  /** Undefined if a name needs truncating. */
  readonly json: string | undefined;
}

const clientFieldsCache = new WeakMap<Client, ClientFields>();

/** The fields that name the client, as JSON. They are cached, because masking a user name costs as much as a line. */
function clientFields(client: Client): string | undefined {
  const { connection, id, assignedId: clientId = id, username } = client;
  const cached = clientFieldsCache.get(client);
  if (cached?.clientId === clientId && cached.username === username) return cached.json;
  const fields = { connection, clientId, username: maskTokens(username) };
  const json = boundedFields(fields) === fields ? printable(JSON.stringify(fields)).slice(1, -1) : undefined;
  clientFieldsCache.set(client, { clientId, username, json });
  return json;
}

/** A JSON string that is safe in a terminal. Printable ASCII with no quote or backslash needs no escaping. */
function quoted(text: string): string {
  return /[^ !#-[\]-~]/.test(text) ? printable(JSON.stringify(text)) : `"${text}"`;
}

/**
 * The same fields as `fieldsOf` returns, serialised by hand for speed. Returns undefined unless this is an ordinary
 * forwarded packet with no properties.
 */
function fastPathFields(client: Client, event: PacketEvent, payloadBytes: number): string | undefined {
  const { direction, type, topic, qos, packetId, size } = event;
  const { protocolVersion: version } = client;
  if (!isUnremarkable(event) || HAS_DETAILS.has(type) || !isShort(event)) return undefined;
  let line = clientFields(client);
  if (line === undefined) return undefined;
  line += `,"direction":"${direction}","type":"${type}"`;
  if (topic !== undefined) line += `,"topic":${quoted(topic)},"qos":${qos ?? 0}`;
  if (packetId !== undefined) line += `,"packetId":${packetId}`;
  const reasonNames = topic === undefined ? event.reasonNames : undefined;
  if (reasonNames?.length) line += `,"reasonCodes":${JSON.stringify(reasonNames)}`;
  line += `,"size":${size},"outcome":"forwarded"`;
  if (topic === undefined) return version === 5 && size > MAX_SIZE_WITHOUT_PROPERTIES ? undefined : line;

  const { bytes } = event;
  if (hasProperties(bytes, version)) return undefined;
  const { retain, dup, payloadSize, payload, payloadHex } = messageDetails(
    bytes,
    topic,
    version,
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
  const fields = writeFields && fastPathFields(client, event, payloadBytes);
  if (fields === undefined) logger.debug(boundedFields(fieldsOf(client, event, payloadBytes)), 'packet');
  else writeFields?.(fields);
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
