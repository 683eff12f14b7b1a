// Encodes the packets that the proxy sends itself, and decodes packets for display, both with mqtt-packet.
// Forwarded packets never go through that library, because its round trip changes them.

import { generate, type Packet, parser, writeToStream } from 'mqtt-packet';
import { isWithinDecodeLimits } from './decode-limits.js';
import { DUP, frameOf, PacketCode, type ProtocolVersion } from './frame.js';
import { Reason, returnCodeFor } from './reason-codes.js';

export type { Packet };

// mqtt-packet's cache of encoded numbers would cost 12 MB and 50 ms, and the proxy encodes only a few packets.
writeToStream.cacheNumbers = false;

/** Decodes a whole packet for display. Returns undefined if it is malformed or has a list over MAX_LIST_ITEMS. */
export function decodePacket(bytes: Buffer, version: ProtocolVersion): Packet | undefined {
  if (!isWithinDecodeLimits(frameOf(bytes), version)) return undefined;
  const first = bytes[0] ?? 0;
  const code = first >> 4;
  // mqtt-packet rejects two legal forms: the short AUTH, and MQTT 3.1's retries with DUP set.
  if (code === PacketCode.auth && bytes[1] === 0) return { cmd: 'auth', reasonCode: Reason.success };
  const isRetry = version === 3 && code !== PacketCode.publish && (first & DUP) !== 0;
  const input = isRetry ? Buffer.concat([Buffer.of(first & ~DUP), bytes.subarray(1)]) : bytes;

  const result: { packet?: Packet; failed?: true } = {};
  try {
    parser({ protocolVersion: version })
      .on('packet', (packet) => (result.packet = packet))
      .on('error', () => (result.failed = true))
      .parse(input);
  } catch {
    return undefined;
  }
  return result.failed ? undefined : result.packet;
}

export function encodePacket(packet: Packet, protocolVersion: ProtocolVersion): Buffer {
  return generate(packet, { protocolVersion });
}

/** The CONNECT asks for a clean session unless `clean` is false. */
export function encodeConnect(
  login: {
    clientId: string;
    clean?: boolean;
    keepalive?: number;
    username?: string | undefined;
    password?: Buffer | undefined;
  },
  protocolVersion: ProtocolVersion,
): Buffer {
  const protocolId = protocolVersion === 3 ? 'MQIsdp' : 'MQTT';
  return encodePacket(
    { cmd: 'connect', protocolId, protocolVersion, clean: true, ...login },
    protocolVersion,
  );
}

export const PINGREQ = generate({ cmd: 'pingreq' });
/** A normal disconnection. The bytes are the same in every MQTT version. */
export const DISCONNECT = generate({ cmd: 'disconnect' });

export type AckType = 'puback' | 'pubrec' | 'pubrel' | 'pubcomp';

/** An MQTT 5 acknowledgement that reports success has the same bytes as an MQTT 3 one. */
export function encodeAck(cmd: AckType, messageId: number, reasonCode: number = Reason.success): Buffer {
  return generate({ cmd, messageId, reasonCode }, { protocolVersion: reasonCode === Reason.success ? 4 : 5 });
}

/** A CONNACK that refuses the connection. For MQTT 3, the reason code becomes the nearest return code. */
export function encodeRefusal(reasonCode: number, protocolVersion: ProtocolVersion): Buffer {
  const returnCode = returnCodeFor(reasonCode);
  return generate({ cmd: 'connack', sessionPresent: false, reasonCode, returnCode }, { protocolVersion });
}

export function encodeDisconnect(reasonCode: number): Buffer {
  return generate({ cmd: 'disconnect', reasonCode }, { protocolVersion: 5 });
}

/** A SUBACK or UNSUBACK with one reason code for each filter. */
export function encodeCodes(
  cmd: 'suback' | 'unsuback',
  messageId: number,
  granted: number[],
  protocolVersion: ProtocolVersion,
): Buffer {
  return generate({ cmd, messageId, granted }, { protocolVersion });
}
