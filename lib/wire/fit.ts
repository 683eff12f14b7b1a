import { firstByte, type Frame, typeOf } from './frame.js';
import { editProperties, readProperties } from './properties.js';
import { Reader } from './reader.js';
import { assemble, propertyBlock } from './writer.js';

/** The number of bytes before the properties. Other types have 3: a packet id and a reason code. */
const HEAD_SIZES: Partial<Record<string, number>> = {
  connack: 2,
  suback: 2,
  unsuback: 2,
  disconnect: 1,
  auth: 1,
};

/**
 * Shrinks an MQTT 5 packet other than a PUBLISH to `limit` bytes, as MQTT-3.9.2-1 and similar clauses require. It
 * drops the Reason String first, then the user properties. Returns undefined if the packet is still too large.
 */
export function shrinkToFit(frame: Frame, limit: number): Buffer | undefined {
  const type = typeOf(frame);
  const reader = Reader.ofBody(frame);
  const head = reader.bytes(Math.min(HEAD_SIZES[type] ?? 3, frame.end - frame.body), 'reason code');
  if (reader.done) return undefined;
  const block = reader.properties();
  const codes = reader.bytes(frame.end - reader.offset, 'reason codes');
  const mayOmitPropertyLength = type === 'disconnect' || !(type in HEAD_SIZES);

  const without = (omitted: object): Buffer => {
    const kept = editProperties(block, { ...readProperties(block), ...omitted }, 'connect');
    return assemble(
      firstByte(frame),
      mayOmitPropertyLength && kept.length === 0 ? [head] : [head, propertyBlock(kept), codes],
    );
  };
  return [{ reasonString: undefined }, { reasonString: undefined, userProperties: undefined }]
    .map(without)
    .find(({ length }) => length <= limit);
}
