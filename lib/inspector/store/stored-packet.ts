// Reads what was kept of a packet.

import { decodePacket, type Packet } from '../../api.js';
import type { Encoded } from '../../payload/decoder.js';
import { hasProperties, payloadStart, reframed, wholeSize } from '../../packets/framing.js';
import { brokerTopic, type HistoryEntry } from './history.js';
import { type StoredBytes, fromStored } from './stored-bytes.js';

/** The property's id, and the first byte of a length below 256. */
const CONTENT_TYPE = '\x03\0';

export function isShortened(head: Buffer): boolean {
  return head.length < wholeSize(head);
}

/** Only a PUBLISH survives shortening, and only if the cut falls in its payload. */
export function decodeStored(head: Buffer, { type, origin }: HistoryEntry): Packet | undefined {
  if (!isShortened(head)) return decodePacket(head, origin.protocolVersion);
  const isCutInPayload = type === 'publish' && payloadStart(head, origin.protocolVersion) <= head.length;
  return isCutInPayload ? decodePacket(reframed(head), origin.protocolVersion) : undefined;
}

export function filtersOf(entry: HistoryEntry, bytes = entry.bytes): string[] | undefined {
  if (entry.type !== 'subscribe' && entry.type !== 'unsubscribe') return undefined;
  const packet = decodeStored(fromStored(bytes), entry);
  if (packet?.cmd === 'subscribe') return packet.subscriptions.map(({ topic }) => topic);
  return packet?.cmd === 'unsubscribe' ? packet.unsubscriptions : undefined;
}

/** A PUBLISH's bytes on the broker's side of the proxy. */
export function brokerBytes({ direction, bytes, bytesAfter = bytes }: HistoryEntry): StoredBytes {
  return direction === 'uplink' ? bytesAfter : bytes;
}

export function payloadBytes({ origin }: HistoryEntry, bytes: StoredBytes): Buffer {
  const head = fromStored(bytes);
  return head.subarray(payloadStart(head, origin.protocolVersion));
}

/** A PUBLISH as decoders take it. */
export function encodedOf(entry: HistoryEntry, bytes: StoredBytes, head = fromStored(bytes)): Encoded {
  const version = entry.origin.protocolVersion;
  const packet =
    hasProperties(head, version) && bytes.includes(CONTENT_TYPE) ? decodeStored(head, entry) : undefined;
  return {
    topic: brokerTopic(entry),
    payload: head.subarray(payloadStart(head, version)),
    contentType: packet?.cmd === 'publish' ? packet.properties?.contentType : undefined,
    isShortened: isShortened(head),
  };
}
