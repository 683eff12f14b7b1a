import { inspect } from 'node:util';
import { NO_BYTES, type QoS } from '../wire/frame.js';
import { editProperties, hasResponseTopic, readProperties } from '../wire/properties.js';
import type { MessageProperties, PropertyScope } from '../wire/property-table.js';
import type { PublishEdits } from '../wire/publish.js';
import { Reader } from '../wire/reader.js';
import { checkedTopicName } from '../wire/topic-name.js';
import { checkedBoolean, checkedBytes } from '../wire/writer.js';
import type { MessageStream } from './built-in-access.js';
import type { Message } from './handler.js';

/** The flags of a message, and where its properties (from `propertiesStart`) and its payload lie. */
export interface MessageLayout {
  readonly qos: QoS;
  readonly dup: boolean;
  readonly retain: boolean;
  readonly propertiesStart: number;
  readonly payloadStart: number;
}

const UNREAD = Symbol('unread');
const STREAMED = 'the payload of a streamed message cannot be changed; its handler must say needsPayload';

interface Content {
  readonly qos: QoS;
  readonly dup: boolean;
  readonly scope: PropertyScope;
  buffer: Buffer;
  readonly propertiesStart: number;
  readonly payloadStart: number;
  end: number;
  /** What follows `end`, if the message is known by its head. */
  rest: number;
  stream: MessageStream | undefined;
  payload: Buffer | typeof UNREAD;
  properties: MessageProperties | typeof UNREAD;
}

/**
 * The Message that hooks get. Its payload and properties are copied out of the packet on first use: a hook that
 * reads only the topic pays for neither, and no hook can reach the bytes that are on their way.
 */
export class LazyMessage implements Message {
  topic: string;
  retain: boolean;
  // One private field, because each costs a call when the object is made.
  readonly #content: Content;

  constructor(
    topic: string,
    layout: MessageLayout,
    buffer: Buffer,
    end: number,
    scope: PropertyScope,
    rest = 0,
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
      rest,
      stream: undefined,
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
    if (content.payload === UNREAD) content.payload = Buffer.from(sentPayload(content));
    return content.payload;
  }

  set payload(payload: Buffer) {
    if (this.#content.rest > 0) throw new TypeError(STREAMED);
    this.#content.payload = payload;
  }

  get payloadSize(): number {
    const { payload, payloadStart, end, rest } = this.#content;
    return rest + (payload === UNREAD ? end - payloadStart : Buffer.byteLength(payload));
  }

  get properties(): MessageProperties {
    const content = this.#content;
    if (content.properties === UNREAD) content.properties = readProperties(sentProperties(content));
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

  static setStream(message: LazyMessage, stream: MessageStream): void {
    message.#content.stream = stream;
  }

  /** Gives a message that was known by its head all of its packet, which starts where the head did. */
  static complete(message: LazyMessage, buffer: Buffer, end: number): void {
    Object.assign(message.#content, { buffer, end, rest: 0, stream: undefined, payload: UNREAD });
  }

  /** Whether a gate has read its content, and so may have worked long on it. */
  static wasRead(message: LazyMessage): boolean {
    const { payload, properties } = message.#content;
    return payload !== UNREAD || properties !== UNREAD;
  }

  /** False if no gate has set anything, or has even had the chance to edit something in place. */
  static isTouched(message: LazyMessage, topic: string, retain: boolean): boolean {
    return message.topic !== topic || message.retain !== retain || LazyMessage.wasRead(message);
  }

  /** What differs from the message as it arrived, or undefined if nothing does. Throws on an illegal value. */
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

function sentPayload({ buffer, payloadStart, end }: Content): Buffer {
  return buffer.subarray(payloadStart, end);
}

function sentProperties({ buffer, propertiesStart, payloadStart }: Content): Buffer {
  return propertiesStart === payloadStart ? NO_BYTES : buffer.subarray(propertiesStart, payloadStart);
}

function editedPayload(content: Content): Uint8Array | undefined {
  if (content.payload === UNREAD) return undefined;
  const payload = checkedBytes(content.payload, 'payload');
  if (sentPayload(content).equals(payload)) return undefined;
  if (content.rest > 0) throw new TypeError(STREAMED);
  return payload;
}

function editedProperties(content: Content): Buffer | undefined {
  if (content.properties === UNREAD) return undefined;
  const sent = sentProperties(content);
  const edited = editProperties(sent, content.properties, content.scope);
  return edited === sent ? undefined : edited;
}
