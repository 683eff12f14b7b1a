import { type Handler, type Packet, type PacketEvent, topicMatches } from '../api.js';
import { matchesClientId } from '../support/client-pattern.js';
import type { Logger } from '../support/logger.js';
import { previewPayload } from '../support/payload-preview.js';

export interface PacketLogOptions {
  readonly logger: Logger;
  /** How much of a payload to show; 0 hides payloads. By default, 256. */
  readonly payloadBytes?: number | undefined;
  /** Log only the messages under these topic filters. */
  readonly topics?: readonly string[] | undefined;
  /** Log only the packets of these client ids. A final `*` stands for any rest. */
  readonly clients?: readonly string[] | undefined;
  /** Asked before each line: true drops it. */
  readonly shed?: (() => boolean) | undefined;
}

const HAS_DETAILS = new Set(['connect', 'connack', 'publish', 'subscribe', 'unsubscribe']);

function details(packet: Packet | undefined, payloadBytes: number): object {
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
    case 'publish': {
      const payload = packet.payload as Buffer;
      const { format, preview } = previewPayload(payload, payloadBytes);
      return {
        topic: packet.topic,
        retain: packet.retain || undefined,
        dup: packet.dup || undefined,
        payloadSize: payload.length,
        [format === 'text' ? 'payload' : 'payloadHex']: payloadBytes === 0 ? undefined : preview,
      };
    }
    default:
      return {};
  }
}

/** Logs a line for each packet, at level `debug`. */
export function packetLog({ logger, payloadBytes = 256, topics, clients, shed }: PacketLogOptions): Handler {
  const isUnderTopics = (topic: string | undefined): boolean =>
    topic !== undefined && (topics ?? []).some((filter) => topicMatches(filter, topic));
  const topicAfter = ({ after }: PacketEvent): string | undefined =>
    after?.cmd === 'publish' ? after.topic : undefined;
  const isWanted = (event: PacketEvent): boolean =>
    isUnderTopics(event.topic) || isUnderTopics(topicAfter(event));

  return {
    name: 'packet-log',
    packet(client, event): void {
      const clientId = client.assignedId ?? client.id;
      if (clients && !clients.some((pattern) => matchesClientId(pattern, clientId))) return;
      if ((topics && !isWanted(event)) || shed?.()) return;
      const { direction, type, topic, qos, packetId, reasonNames, size, outcome, reason, handler, after } =
        event;
      const line = {
        connection: client.connection,
        clientId,
        direction,
        type,
        topic,
        qos,
        packetId,
        reasonCodes: reasonNames.length > 0 ? reasonNames : undefined,
        size,
        outcome,
        reason,
        handler,
        ...(HAS_DETAILS.has(type) && details(event.packet, payloadBytes)),
        after: after && HAS_DETAILS.has(type) ? details(after, payloadBytes) : undefined,
      };
      logger.debug(line, 'packet');
    },
  };
}
