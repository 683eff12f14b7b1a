import { inspect } from 'node:util';
import { NO_BYTES, type QoS } from '../wire/frame.js';
import { editProperties, hasResponseTopic, readProperties } from '../wire/properties.js';
import type { MessageProperties, PropertyScope } from '../wire/property-table.js';
import type { PublishEdits } from '../wire/publish.js';
import { Reader } from '../wire/reader.js';
import { checkedTopicName } from '../wire/topic-name.js';
import { checkedBoolean, checkedBytes } from '../wire/writer.js';
import type { MessageStream, RuleNotes } from './built-in-access.js';
import type { Message } from './handler.js';

/** A message's flags, and the offsets in the packet's buffer at which its properties and its payload start. */
export interface MessageLayout {
  readonly qos: QoS;
  readonly dup: boolean;
  readonly retain: boolean;
  readonly propertiesStart: number;
  readonly payloadStart: number;
}

/** Marks a payload or properties that no hook has read or set, so that no copy exists yet. */
const UNREAD = Symbol('unread');
const STREAMED_PAYLOAD_ERROR =
  'the payload of a streamed message cannot be changed; its handler must set needsPayload';

/** The private state of a LazyMessage. */
interface Content {
  readonly qos: QoS;
  readonly dup: boolean;
  readonly scope: PropertyScope;
  buffer: Buffer;
  readonly propertiesStart: number;
  readonly payloadStart: number;
  end: number;
  /** For a streamed message, the number of payload bytes that follow `end` and are not in `buffer`. Otherwise 0. */
  missingBytes: number;
  stream: MessageStream | undefined;
  ruleNotes: RuleNotes | undefined;
  payload: Buffer | typeof UNREAD;
  properties: MessageProperties | typeof UNREAD;
}

/**
 * The implementation of the `Message` that is passed to hooks. The payload and the properties are copied out of the
 * packet on first use. A hook that reads only the topic therefore pays for neither, and no hook can modify the buffer
 * that is being forwarded.
 *
 * The methods that only the relay uses are static, so that hooks do not see them on the message.
 */
export class LazyMessage implements Message {
  topic: string;
  retain: boolean;
  // All private state is in one field, because each private field adds a call when the object is constructed.
  readonly #content: Content;

  constructor(
    topic: string,
    layout: MessageLayout,
    buffer: Buffer,
    end: number,
    scope: PropertyScope,
    missingBytes = 0,
  ) {
    const { qos, dup, retain, propertiesStart, payloadStart } = layout;
    this.topic = topic;
    this.retain = retain;
    this.#content = {
      qos,
      dup,
      scope,
      buffer,
      propertiesStart,
      payloadStart,
      end,
      missingBytes,
      stream: undefined,
      ruleNotes: undefined,
      payload: UNREAD,
      properties: UNREAD,
    };
  }

  get qos(): QoS {
    return this.#content.qos;
  }

  get dup(): boolean {
    return this.#content.dup;
  }

  get will(): boolean {
    return this.#content.scope === 'will';
  }

  get payload(): Buffer {
    const content = this.#content;
    if (content.payload === UNREAD) content.payload = Buffer.from(originalPayload(content));
    return content.payload;
  }

  set payload(payload: Buffer) {
    if (this.#content.missingBytes > 0) throw new TypeError(STREAMED_PAYLOAD_ERROR);
    this.#content.payload = payload;
  }

  get payloadSize(): number {
    const { payload, payloadStart, end, missingBytes } = this.#content;
    return missingBytes + (payload === UNREAD ? end - payloadStart : Buffer.byteLength(payload));
  }

  get properties(): MessageProperties {
    const content = this.#content;
    if (content.properties === UNREAD) content.properties = readProperties(originalProperties(content));
    return content.properties;
  }

  set properties(properties: MessageProperties) {
    this.#content.properties = properties;
  }

  get responseTopic(): string | undefined {
    const { properties, buffer, propertiesStart, payloadStart } = this.#content;
    const mayHave =
      properties !== UNREAD || hasResponseTopic(new Reader(buffer, propertiesStart, payloadStart));
    return mayHave ? this.properties.responseTopic : undefined;
  }

  get stream(): MessageStream | undefined {
    return this.#content.stream;
  }

  get ruleNotes(): RuleNotes {
    return (this.#content.ruleNotes ??= {});
  }

  /** Unlike the getter, this creates nothing for a message that no rule has changed. */
  static existingRuleNotes(message: LazyMessage): RuleNotes | undefined {
    return message.#content.ruleNotes;
  }

  static setStream(message: LazyMessage, stream: MessageStream): void {
    message.#content.stream = stream;
  }

  /**
   * Gives the message its whole packet, after the gates had seen only the start. The packet must begin at the same
   * offset in `buffer` as before, because the stored offsets are kept.
   */
  static complete(message: LazyMessage, buffer: Buffer, end: number): void {
    Object.assign(message.#content, { buffer, end, missingBytes: 0, stream: undefined, payload: UNREAD });
  }

  /** Whether a gate has read or set the payload or the properties. If so, it may have spent a long time on them. */
  static wasRead(message: LazyMessage): boolean {
    const { payload, properties } = message.#content;
    return payload !== UNREAD || properties !== UNREAD;
  }

  /**
   * Whether a gate may have edited the message. `topic` and `retain` are the original values. Reading the payload or
   * the properties counts, because they can be modified in place.
   */
  static isTouched(message: LazyMessage, topic: string, retain: boolean): boolean {
    return message.topic !== topic || message.retain !== retain || LazyMessage.wasRead(message);
  }

  /**
   * Returns the gates' changes, or undefined if there are none. `topic` and `retain` are the original values. Throws
   * if a new value is invalid.
   */
  static edits(message: LazyMessage, topic: string, retain: boolean): PublishEdits | undefined {
    const payload = editedPayload(message.#content);
    const properties = editedProperties(message.#content);
    if (message.topic === topic && message.retain === retain && !payload && !properties) return undefined;
    return {
      topic: message.topic === topic ? undefined : checkedTopicName(message.topic, topic),
      retain: checkedBoolean(message.retain, 'retain flag'),
      payload,
      properties,
    };
  }

  toJSON(): Omit<Message, 'payloadSize'> {
    const { topic, payload, retain, properties, qos, dup, will } = this;
    return { topic, payload, retain, properties, qos, dup, will };
  }

  [inspect.custom](): object {
    return this.toJSON();
  }
}

function originalPayload({ buffer, payloadStart, end }: Content): Buffer {
  return buffer.subarray(payloadStart, end);
}

function originalProperties({ buffer, propertiesStart, payloadStart }: Content): Buffer {
  return propertiesStart === payloadStart ? NO_BYTES : buffer.subarray(propertiesStart, payloadStart);
}

function editedPayload(content: Content): Uint8Array | undefined {
  if (content.payload === UNREAD) return undefined;
  const payload = checkedBytes(content.payload, 'payload');
  if (originalPayload(content).equals(payload)) return undefined;
  if (content.missingBytes > 0) throw new TypeError(STREAMED_PAYLOAD_ERROR);
  return payload;
}

function editedProperties(content: Content): Buffer | undefined {
  if (content.properties === UNREAD) return undefined;
  const original = originalProperties(content);
  const edited = editProperties(original, content.properties, content.scope);
  return edited === original ? undefined : edited;
}
