// A published message in the inspector's model of the broker (broker-model.ts). The model is separate from the
// history, which is the inspector's store of recent packets.

import type { QoS } from '../../../api.js';
import { expiryIn, isRetained, payloadStart, propertiesStart, wholeSize } from '../../../packets/framing.js';
import { shortened } from '../../../support/detached.js';
import { brokerTopic, clientTopic, type HistoryEntry, type Moment } from '../../store/history.js';
import { toStored, type StoredBytes, fromStored } from '../../store/stored-bytes.js';
import { brokerBytes } from '../../store/stored-packet.js';

/** How many bytes of a payload, and of its properties, the model keeps. */
export const VALUE_BYTES = 256;
const PROPERTY_BYTES = 512;
const MAX_TEXT = 512;

/**
 * Returns undefined for a long text. The model keeps data longer than the history, so it must not hold large
 * strings.
 */
export function ifShort<Text extends string | undefined>(text: Text): Text | undefined {
  return text !== undefined && text.length <= MAX_TEXT ? text : undefined;
}

/** The client that published a message. All messages of one connection share one object. */
export interface Sender {
  readonly connection: number;
  readonly clientId: string;
  readonly username?: string | undefined;
  /** The URL of the client's broker. */
  readonly target?: string | undefined;
  readonly topicPrefix?: string | undefined;
}

export interface Rename {
  /** The labels of the rules. */
  readonly rule: string;
  /** Set if the message failed a schema, and was sent to that rule's `otherwise` topic. It names the rule too. */
  readonly schemaFailure: string | undefined;
}

/** A message as the broker received it. `order` and `time` say when the broker could first deliver it. */
export interface Message extends Moment {
  /**
   * The id of the history entry that carried it: its PUBLISH, the CONNECT of a will, or its first delivery if
   * the publish was not seen.
   */
  readonly id: number;
  /** Undefined if the publish was not seen, for example because the publisher does not use the proxy. */
  readonly sender: Sender | undefined;
  /** The URL of the broker that it was sent to, or came from. */
  readonly target: string | undefined;
  readonly isWill: boolean;
  readonly topic: string;
  /** The topic as the sender wrote it, before any prefix or rewrite. */
  readonly senderTopic: string;
  /** The rule that changed the topic, if it is known. */
  readonly renamedBy: Rename | undefined;
  /** If the publish was not seen, this is the QoS of a delivery, and so only a lower bound. */
  readonly qos: QoS;
  readonly retain: boolean;
  /** The payload's full size in bytes. `value` holds only its first bytes. */
  readonly size: number;
  readonly value: StoredBytes;
  readonly properties: StoredBytes;
  /** Set if the message cannot reach any subscriber. */
  failure: PublishFailure | undefined;
}

/**
 * `unreleased`: a QoS 2 message still waits for its PUBREL. `refused`: the broker answered with an error
 * code. `denied` and `dropped`: the proxy did not forward it.
 */
export type PublishFailure =
  | { readonly kind: 'unreleased' }
  | { readonly kind: 'refused'; readonly reason: string }
  | { readonly kind: 'denied' | 'dropped'; readonly handler?: string; readonly reason?: string };

function renameOf({ topicAfter, rewrittenBy, reason, reasonKind }: HistoryEntry): Rename | undefined {
  const rule = topicAfter === undefined ? undefined : ifShort(rewrittenBy);
  if (rule === undefined) return undefined;
  return { rule, schemaFailure: reasonKind === 'diverted' ? shortened(reason ?? rule, MAX_TEXT) : undefined };
}

/** `publish` is the packet as it is on the broker's side of the proxy, and `client` sent or received it. */
export function createMessage(entry: HistoryEntry, publish: Buffer, client: Sender): Message {
  const isUplink = entry.direction === 'uplink';
  const version = entry.origin.protocolVersion;
  const start = payloadStart(publish, version);
  const propertiesAt = version === 5 ? propertiesStart(publish) : start;
  const topic = brokerTopic(entry);
  const historyCopy = brokerBytes(entry);
  // The history stores bytes as a string. Slicing it avoids a copy but keeps the whole string in memory, so only small
  // packets are sliced.
  const isSmall = historyCopy.length === publish.length && historyCopy.length <= VALUE_BYTES;
  return {
    order: entry.id,
    time: entry.time,
    id: entry.id,
    sender: isUplink ? client : undefined,
    target: client.target,
    isWill: false,
    topic,
    senderTopic: ifShort(clientTopic(entry)) ?? topic,
    renamedBy: isUplink ? renameOf(entry) : undefined,
    qos: entry.qos ?? 0,
    retain: isRetained(publish),
    size: Math.max(wholeSize(publish) - start, 0),
    value: isSmall ? historyCopy.slice(start) : toStored(publish, start, VALUE_BYTES),
    properties:
      propertiesAt < start
        ? toStored(publish, propertiesAt, Math.min(start - propertiesAt, PROPERTY_BYTES))
        : '',
    failure: undefined,
  };
}

/**
 * MQTT has no end-to-end message id, so messages are matched by payload. Only the bytes that both have are
 * compared, because a capture may have truncated one copy more than the other.
 */
export function hasSamePayload(
  a: Pick<Message, 'size' | 'value'>,
  b: Pick<Message, 'size' | 'value'>,
): boolean {
  return a.size === b.size && (a.value.startsWith(b.value) || b.value.startsWith(a.value));
}

/** The Message Expiry Interval in milliseconds, or Infinity if there is none. */
export function lifetimeOf({ properties }: Message): number {
  return 1000 * ((properties === '' ? undefined : expiryIn(fromStored(properties))) ?? Infinity);
}
