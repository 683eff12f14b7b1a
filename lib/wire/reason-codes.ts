import { type Frame, type PacketType, type ProtocolVersion, typeOf } from './frame.js';
import { Reason } from './numbers.js';
import { readCodes } from './subscribe.js';

export { Reason };

// Short names for the table below: CONNACK, DISCONNECT, SUBACK, and the acknowledgements of a PUBLISH.
const C = ['connack'] as const;
const D = ['disconnect'] as const;
const S = ['suback'] as const;
const P = ['puback', 'pubrec'] as const;
const ALL = [...C, ...D, ...S, ...P, 'unsuback'] as const;

/** MQTT 5, table 2-6: each code's name, and the packets that may carry it as a refusal. */
const CODES = new Map<number, [name: string, packets?: readonly PacketType[]]>([
  [0x00, ['success']],
  [0x04, ['disconnect with will message']],
  [0x10, ['no matching subscribers']],
  [0x11, ['no subscription existed']],
  [0x18, ['continue authentication']],
  [0x19, ['re-authenticate']],
  [0x80, ['unspecified error', ALL]],
  [0x81, ['malformed packet', [...C, ...D]]],
  [0x82, ['protocol error', [...C, ...D]]],
  [0x83, ['implementation specific error', ALL]],
  [0x84, ['unsupported protocol version', C]],
  [0x85, ['client identifier not valid', C]],
  [0x86, ['bad user name or password', C]],
  [0x87, ['not authorized', ALL]],
  [0x88, ['server unavailable', C]],
  [0x89, ['server busy', [...C, ...D]]],
  [0x8a, ['banned', C]],
  [0x8b, ['server shutting down', D]],
  [0x8c, ['bad authentication method', C]],
  [0x8d, ['keep alive timeout', D]],
  [0x8e, ['session taken over', D]],
  [0x8f, ['topic filter invalid', [...S, ...D, 'unsuback']]],
  [0x90, ['topic name invalid', [...C, ...P, ...D]]],
  [0x91, ['packet identifier in use', [...P, ...S, 'unsuback']]],
  [0x92, ['packet identifier not found']],
  [0x93, ['receive maximum exceeded', D]],
  [0x94, ['topic alias invalid', D]],
  [0x95, ['packet too large', [...C, ...D]]],
  [0x96, ['message rate too high', D]],
  [0x97, ['quota exceeded', [...C, ...P, ...S, ...D]]],
  [0x98, ['administrative action', D]],
  [0x99, ['payload format invalid', [...C, ...P, ...D]]],
  [0x9a, ['retain not supported', [...C, ...D]]],
  [0x9b, ['QoS not supported', [...C, ...D]]],
  [0x9c, ['use another server', [...C, ...D]]],
  [0x9d, ['server moved', [...C, ...D]]],
  [0x9e, ['shared subscriptions not supported', [...S, ...D]]],
  [0x9f, ['connection rate exceeded', [...C, ...D]]],
  [0xa0, ['maximum connect time', D]],
  [0xa1, ['subscription identifiers not supported', [...S, ...D]]],
  [0xa2, ['wildcard subscriptions not supported', [...S, ...D]]],
]);

/** Indexed by MQTT 3 CONNACK return code: the MQTT 5 reason codes that map to it, the exact equivalent first. */
const RETURN_CODES = [
  [0x00],
  [0x84],
  [0x85],
  [0x88, 0x80, 0x83, 0x89, 0x97, 0x9c, 0x9d, 0x9f],
  [0x86, 0x8c],
  [0x87],
];
const RETURN_CODE_NOT_AUTHORIZED = 5;

/** Returns `code` if this packet type may carry it, or else `fallback`. Clients treat an illegal code as an error. */
export function refusalCode(type: PacketType, code: number, fallback: number = Reason.notAuthorized): number {
  return CODES.get(code)?.[1]?.includes(type) ? code : fallback;
}

/** The codes that each packet type may carry besides 0 and the refusals listed in CODES. */
const OTHER_CODES: Partial<Record<PacketType, readonly number[]>> = {
  puback: [0x10],
  pubrec: [0x10],
  pubrel: [0x92],
  pubcomp: [0x92],
  suback: [1, 2],
  unsuback: [0x11],
  disconnect: [0x04, 0x8c],
  auth: [0x18, 0x19],
};

export function isLegalCode(type: PacketType, code: number, version: ProtocolVersion): boolean {
  if (version !== 5)
    return type === 'connack' ? code < RETURN_CODES.length : code <= 2 || code === Reason.unspecifiedError;
  return (
    code === Reason.success ||
    OTHER_CODES[type]?.includes(code) === true ||
    refusalCode(type, code, -1) === code
  );
}

/** The MQTT 3 CONNACK return code nearest to an MQTT 5 reason code. */
export function returnCodeFor(code: number): number {
  const returnCode = RETURN_CODES.findIndex((codes) => codes.includes(code));
  return returnCode === -1 ? RETURN_CODE_NOT_AUTHORIZED : returnCode;
}

/** The MQTT 5 reason code for a CONNACK's code of any version. */
export function connackReason(code: number): number {
  return RETURN_CODES[code]?.[0] ?? code;
}

export function reasonName(code: number): string {
  return CODES.get(code)?.[0] ?? `unknown (0x${code.toString(16)})`;
}

/** The codes of a SUBACK or UNSUBACK. An unsolicited one is forwarded without parsing, so it may be malformed. */
function listedCodes(frame: Frame, version: ProtocolVersion): readonly number[] {
  try {
    return readCodes(frame, version).items;
  } catch {
    return [];
  }
}

/** The names of the reason codes in a packet. */
export function reasonNames(frame: Frame, version: ProtocolVersion): string[] {
  const codeAt = (offset: number): number =>
    frame.body + offset < frame.end ? (frame.buffer[frame.body + offset] ?? 0) : Reason.success;
  switch (typeOf(frame)) {
    case 'connack':
      return [reasonName(connackReason(codeAt(1)))];
    case 'puback':
    case 'pubrec':
    case 'pubrel':
    case 'pubcomp':
      return version === 5 ? [reasonName(codeAt(2))] : [];
    case 'disconnect':
    case 'auth':
      return version === 5 ? [reasonName(codeAt(0))] : [];
    case 'suback':
      return listedCodes(frame, version).map((code) =>
        code <= 2 ? `granted QoS ${code}` : reasonName(code),
      );
    case 'unsuback':
      return listedCodes(frame, version).map(reasonName);
    default:
      return [];
  }
}
