import { inspect } from 'node:util';
import type { QoS } from '../wire/frame.js';
import { editProperties, readProperties } from '../wire/properties.js';
import type { MessageProperties, PropertyScope } from '../wire/property-table.js';
import type { PublishEdits } from '../wire/publish.js';
import { checkedTopicName } from '../wire/topic-name.js';
import { checkedBoolean, checkedBytes } from '../wire/writer.js';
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

/**
 * The Message that hooks get. Its payload and properties are copied out of the packet on first use: a hook that
 * reads only the topic pays for neither, and no hook can reach the bytes that are on their way.
 */
export class LazyMessage implements Message {
  topic: string;
  retain: boolean;
  readonly #qos: QoS;
  readonly #dup: boolean;
  readonly #scope: PropertyScope;
  readonly #buffer: Buffer;
  readonly #propertiesStart: number;
  readonly #payloadStart: number;
  readonly #end: number;
  #payload: Buffer | typeof UNREAD = UNREAD;
  #properties: MessageProperties | typeof UNREAD = UNREAD;

  constructor(topic: string, layout: MessageLayout, buffer: Buffer, end: number, scope: PropertyScope) {
    this.topic = topic;
    this.retain = layout.retain;
    this.#qos = layout.qos;
    this.#dup = layout.dup;
    this.#scope = scope;
    this.#buffer = buffer;
    this.#propertiesStart = layout.propertiesStart;
    this.#payloadStart = layout.payloadStart;
    this.#end = end;
  }

  get qos(): QoS {
    return this.#qos;
  }

  get dup(): boolean {
    return this.#dup;
  }

  get will(): boolean {
    return this.#scope === 'will';
  }

  get payload(): Buffer {
    if (this.#payload === UNREAD) this.#payload = Buffer.from(this.#sentPayload());
    return this.#payload;
  }

  set payload(payload: Buffer) {
    this.#payload = payload;
  }

  get properties(): MessageProperties {
    if (this.#properties === UNREAD) this.#properties = readProperties(this.#sentProperties());
    return this.#properties;
  }

  set properties(properties: MessageProperties) {
    this.#properties = properties;
  }

  /** What differs from the message as it arrived, or undefined if nothing does. Throws on an illegal value. */
  static edits(message: LazyMessage, topic: string, retain: boolean): PublishEdits | undefined {
    const payload = message.#payload === UNREAD ? undefined : message.#editedPayload();
    const properties = message.#properties === UNREAD ? undefined : message.#editedProperties();
    if (message.topic === topic && message.retain === retain && !payload && !properties) return undefined;
    return {
      topic: message.topic === topic ? undefined : checkedTopicName(message.topic),
      retain: checkedBoolean(message.retain, 'retain flag'),
      payload,
      properties,
    };
  }

  toJSON(): Message {
    const { topic, payload, retain, properties, qos, dup, will } = this;
    return { topic, payload, retain, properties, qos, dup, will };
  }

  [inspect.custom](): Message {
    return this.toJSON();
  }

  #sentPayload(): Buffer {
    return this.#buffer.subarray(this.#payloadStart, this.#end);
  }

  #sentProperties(): Buffer {
    return this.#buffer.subarray(this.#propertiesStart, this.#payloadStart);
  }

  #editedPayload(): Uint8Array | undefined {
    const payload = checkedBytes(this.#payload, 'payload');
    return this.#sentPayload().equals(payload) ? undefined : payload;
  }

  #editedProperties(): Buffer | undefined {
    const sent = this.#sentProperties();
    const edited = editProperties(sent, this.#properties, this.#scope);
    return edited === sent ? undefined : edited;
  }
}
