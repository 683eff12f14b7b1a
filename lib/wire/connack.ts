import type { Frame, ProtocolVersion } from './frame.js';
import { readProperties } from './properties.js';
import { Reader } from './reader.js';

export interface Connack {
  readonly sessionPresent: boolean;
  readonly code: number;
  readonly assignedClientIdentifier?: string;
  readonly maximumPacketSize?: number;
  readonly receiveMaximum?: number;
  readonly serverKeepAlive?: number;
}

export function readConnack(frame: Frame, version: ProtocolVersion): Connack {
  const reader = Reader.ofBody(frame);
  const sessionPresent = (reader.uint8('flags') & 1) !== 0;
  const code = reader.uint8('reason code');
  // An older broker refuses MQTT 5 in its own format, which has no properties.
  const properties = version === 5 && !reader.done ? readProperties(reader.properties()) : {};
  return { ...properties, sessionPresent, code };
}
