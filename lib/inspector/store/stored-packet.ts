// Reads packets from the history. A large packet is stored shortened, so `head` may be only its first bytes.

import { decodePacket, type Packet } from '../../api.js';
import type { Encoded } from '../../payload/decoder.js';
import { hasProperties, payloadStart, reframed, wholeSize } from '../../packets/framing.js';
import { brokerTopic, type HistoryEntry } from './history.js';
import { type StoredBytes, fromStored } from './stored-bytes.js';

/**
 * How a Content Type property shorter than 256 bytes starts: its id, then the high byte of its length. Searching
 * for this avoids decoding the packets that have no content type.
 */
const CONTENT_TYPE_MARKER = '\x03\0';

export function isShortened(head: Buffer): boolean {
  return head.length < wholeSize(head);
}

/** A shortened packet can be decoded only if it is a PUBLISH that was cut within its payload. */
export function decodeStored(head: Buffer, { type, origin }: HistoryEntry): Packet | undefined {
  if (!isShortened(head)) return decodePacket(head, origin.protocolVersion);
  const isCutInPayload = type === 'publish' && payloadStart(head, origin.protocolVersion) <= head.length;
  return isCutInPayload ? decodePacket(reframed(head), origin.protocolVersion) : undefined;
}

/** The topic filters of a SUBSCRIBE or UNSUBSCRIBE. */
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

/** Converts a stored PUBLISH to the input of a payload decoder. */
export function encodedOf(entry: HistoryEntry, bytes: StoredBytes, head = fromStored(bytes)): Encoded {
  const version = entry.origin.protocolVersion;
  const packet =
    hasProperties(head, version) && bytes.includes(CONTENT_TYPE_MARKER)
      ? decodeStored(head, entry)
      : undefined;
  return {
    topic: brokerTopic(entry),
    payload: head.subarray(payloadStart(head, version)),
    contentType: packet?.cmd === 'publish' ? packet.properties?.contentType : undefined,
    isShortened: isShortened(head),
  };
}
