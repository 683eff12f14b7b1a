// MQTT's packet type codes and reason codes. The inspector's page imports this file, so it must not depend on Node.

export const PacketCode = {
  connect: 1,
  connack: 2,
  publish: 3,
  puback: 4,
  pubrec: 5,
  pubrel: 6,
  pubcomp: 7,
  subscribe: 8,
  suback: 9,
  unsubscribe: 10,
  unsuback: 11,
  pingreq: 12,
  pingresp: 13,
  disconnect: 14,
  auth: 15,
} as const;

export type PacketType = keyof typeof PacketCode | 'reserved';

export const PACKET_TYPES = Object.keys(PacketCode) as readonly PacketType[];

/** The reason codes that the proxy sends or checks for. */
export const Reason = {
  success: 0x00,
  reauthenticate: 0x19,
  unspecifiedError: 0x80,
  malformedPacket: 0x81,
  protocolError: 0x82,
  implementationSpecificError: 0x83,
  unsupportedProtocolVersion: 0x84,
  badUserNameOrPassword: 0x86,
  notAuthorized: 0x87,
  serverUnavailable: 0x88,
  serverBusy: 0x89,
  serverShuttingDown: 0x8b,
  keepAliveTimeout: 0x8d,
  topicAliasInvalid: 0x94,
  packetTooLarge: 0x95,
  quotaExceeded: 0x97,
  administrativeAction: 0x98,
  payloadFormatInvalid: 0x99,
  connectionRateExceeded: 0x9f,
  maximumConnectTime: 0xa0,
} as const;

/** The codes with which a broker refuses credentials. */
export const CREDENTIAL_REFUSALS: readonly number[] = [Reason.badUserNameOrPassword, Reason.notAuthorized];

/** Reason codes from this value up report a failure. */
export const FIRST_REFUSAL_CODE = 0x80;
