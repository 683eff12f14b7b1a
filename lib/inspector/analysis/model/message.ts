import type { QoS } from '../../../api.js';
import { expiryIn, isRetained, payloadStart, propertiesStart, wholeSize } from '../../../packets/framing.js';
import { brokerTopic, clientTopic, type HistoryEntry, type Moment } from '../../store/history.js';
import { toStored, type StoredBytes, fromStored } from '../../store/stored-bytes.js';
import { brokerBytes } from '../../store/stored-packet.js';

export const VALUE_BYTES = 256;
const PROPERTY_BYTES = 512;
const MAX_TEXT = 512;

/** The model outlives the history, so it keeps no long text of a device. */
export function ifShort<Text extends string | undefined>(text: Text): Text | undefined {
  return text !== undefined && text.length <= MAX_TEXT ? text : undefined;
}

/** All messages of one connection share it. */
export interface Sender {
  readonly connection: number;
  readonly clientId: string;
  readonly username?: string | undefined;
  readonly target?: string | undefined;
  readonly topicPrefix?: string | undefined;
}

/** A message as the broker has it. Its moment is when the broker could pass it on. */
export interface Message extends Moment {
  /** The entry that carried it: its PUBLISH, a will's CONNECT or, if it has no sender, its first delivery. */
  readonly id: number;
  /** Undefined if its publish was not seen. */
  readonly sender: Sender | undefined;
  readonly isWill: boolean;
  readonly topic: string;
  /** The sender's name for the topic. */
  readonly ownTopic: string;
  /** Of one whose publish was not seen, only the least that it can have had. */
  readonly qos: QoS;
  readonly retain: boolean;
  /** The size of its payload, and the start of that. */
  readonly size: number;
  readonly value: StoredBytes;
  readonly properties: StoredBytes;
  /** Why the broker does not pass it on. */
  hitch: Hitch | undefined;
}

export type Hitch =
  | { readonly kind: 'unreleased' }
  | { readonly kind: 'refused'; readonly reason: string }
  | { readonly kind: 'denied' | 'dropped'; readonly handler?: string; readonly reason?: string };

/** `publish` is the packet on the broker's side of the proxy. */
export function messageIn(entry: HistoryEntry, publish: Buffer, sender: Sender | undefined): Message {
  const version = entry.origin.protocolVersion;
  const start = payloadStart(publish, version);
  const block = version === 5 ? propertiesStart(publish) : start;
  const topic = brokerTopic(entry);
  const kept = brokerBytes(entry);
  // A slice costs no copy, but keeps all of its text alive.
  const isSmall = kept.length === publish.length && kept.length <= VALUE_BYTES;
  return {
    order: entry.id,
    time: entry.time,
    id: entry.id,
    sender,
    isWill: false,
    topic,
    ownTopic: ifShort(clientTopic(entry)) ?? topic,
    qos: entry.qos ?? 0,
    retain: isRetained(publish),
    size: Math.max(wholeSize(publish) - start, 0),
    value: isSmall ? kept.slice(start) : toStored(publish, start, VALUE_BYTES),
    properties: block < start ? toStored(publish, block, Math.min(start - block, PROPERTY_BYTES)) : '',
    hitch: undefined,
  };
}

/** MQTT gives a message no id, so it is known by its payload. A capture may have less of one copy than of another. */
export function isAlike(
  one: Pick<Message, 'size' | 'value'>,
  other: Pick<Message, 'size' | 'value'>,
): boolean {
  return one.size === other.size && (one.value.startsWith(other.value) || other.value.startsWith(one.value));
}

/** Its Message Expiry Interval, in milliseconds. */
export function lifetimeOf({ properties }: Message): number {
  return 1000 * ((properties === '' ? undefined : expiryIn(fromStored(properties))) ?? Infinity);
}
