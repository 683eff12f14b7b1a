import { NO_BYTES, type ProtocolVersion, WireError } from '../wire/frame.js';
import { editProperties } from '../wire/properties.js';
import { writePublish } from '../wire/publish.js';
import { checkedTopicName } from '../wire/topic-name.js';
import { checkedBoolean, checkedBytes } from '../wire/writer.js';
import type { Direction, NewMessage } from './handler.js';

/** Throws a TypeError that names what is illegal. */
export function encodeNewMessage(
  message: NewMessage,
  direction: Direction,
  version: ProtocolVersion,
): Buffer {
  const { topic, payload = NO_BYTES, retain = false, properties } = message;
  try {
    const fields = {
      topic: checkedTopicName(topic),
      payload: checkedBytes(payload, 'payload'),
      retain: checkedBoolean(retain, 'retain flag'),
      properties: editProperties(NO_BYTES, properties, direction === 'uplink' ? 'publish' : 'delivery'),
    };
    return writePublish(fields, version);
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    throw new TypeError(`the message is illegal: ${error.message}`, { cause: error });
  }
}
