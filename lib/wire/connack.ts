import { firstByte, type Frame, NO_BYTES, type ProtocolVersion } from './frame.js';
import { editProperties, readProperties } from './properties.js';
import { Reader } from './reader.js';
import { assemble, propertyBlock } from './writer.js';

export interface Connack {
  readonly sessionPresent: boolean;
  readonly code: number;
  readonly assignedClientIdentifier?: string;
  readonly maximumPacketSize?: number;
  readonly receiveMaximum?: number;
  readonly responseInformation?: string;
  readonly serverKeepAlive?: number;
  readonly sessionExpiryInterval?: number;
  readonly topicAliasMaximum?: number;
}

export function readConnack(frame: Frame, version: ProtocolVersion): Connack {
  const reader = Reader.ofBody(frame);
  const sessionPresent = (reader.uint8('flags') & 1) !== 0;
  const code = reader.uint8('reason code');
  // A broker that does not support MQTT 5 refuses with an MQTT 3 CONNACK, which has no properties.
  const properties = version === 5 && !reader.done ? readProperties(reader.properties()) : {};
  return { sessionPresent, code, ...properties };
}

/** Returns an MQTT 5 CONNACK with some properties changed. One that is set to undefined is removed. */
export function editConnack(frame: Frame, changes: Record<string, unknown>): Buffer {
  const reader = Reader.ofBody(frame);
  const head = reader.bytes(2, 'reason code');
  const block = reader.done ? NO_BYTES : reader.properties();
  const edited = editProperties(block, { ...readProperties(block), ...changes }, 'connack');
  return assemble(firstByte(frame), [head, propertyBlock(edited)]);
}
