import { firstByte, type Frame, type ProtocolVersion } from './frame.js';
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

/**
 * Removes `prefix` from the start of an MQTT 5 CONNACK's Response Information. If that leaves it empty, the
 * property is removed.
 */
export function withoutTopicPrefix(frame: Frame, prefix: string): Buffer {
  const reader = Reader.ofBody(frame);
  const head = reader.bytes(2, 'reason code');
  const block = reader.properties();
  const properties = readProperties(block);
  const unprefixed = String(properties.responseInformation).slice(prefix.length);
  const edited = editProperties(
    block,
    { ...properties, responseInformation: unprefixed || undefined },
    'connack',
  );
  return assemble(firstByte(frame), [head, propertyBlock(edited)]);
}
