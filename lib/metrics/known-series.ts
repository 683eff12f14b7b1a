// The label values that are known before their first event. Their series start at 0, because rate() cannot see the
// increase with which a series first appears, and an alert would miss it.

import type { CloseCode, CloseReason, Direction, PacketType } from '../api.js';

type Sides = readonly CloseReason['by'][];

/** For each close code, who can cause it before the client's CONNECT has been read, and who can after that. */
export const CLOSES: Record<CloseCode, { readonly before?: Sides; readonly after?: Sides }> = {
  'client-disconnected': { after: ['client'] },
  'client-closed': { before: ['client'], after: ['client'] },
  'broker-disconnected': { after: ['broker'] },
  'broker-closed': { after: ['broker'] },
  'broker-refused': { after: ['broker'] },
  'broker-unavailable': { after: ['broker'] },
  denied: { before: ['proxy'], after: ['proxy'] },
  'closed-by-handler': { after: ['proxy'] },
  'hook-failed': { before: ['proxy'], after: ['proxy'] },
  'handshake-failed': { before: ['client'] },
  'not-mqtt': { before: ['client'], after: ['broker'] },
  'unsupported-version': { before: ['client'] },
  'malformed-packet': { before: ['client'], after: ['client', 'broker'] },
  'protocol-error': { before: ['client'], after: ['client', 'broker'] },
  'packet-too-large': { before: ['client'], after: ['client', 'broker', 'proxy'] },
  'limit-exceeded': { after: ['client', 'broker'] },
  'too-many-connections': { before: ['proxy'], after: ['proxy'] },
  throttled: { before: ['proxy'], after: ['proxy'] },
  stalled: { after: ['proxy'] },
  'memory-pressure': { before: ['proxy'], after: ['proxy'] },
  'connect-timeout': { before: ['client'] },
  'keepalive-timeout': { after: ['client'] },
  shutdown: { before: ['proxy'], after: ['proxy'] },
  'internal-error': { before: ['proxy'], after: ['proxy'] },
};

const EITHER_WAY = ['publish', 'puback', 'pubrec', 'pubrel', 'pubcomp', 'disconnect', 'auth'] as const;

/** The packet types that MQTT allows in each direction. */
export const PACKET_TYPES: Record<Direction, readonly PacketType[]> = {
  uplink: ['connect', 'subscribe', 'unsubscribe', 'pingreq', ...EITHER_WAY],
  downlink: ['connack', 'suback', 'unsuback', 'pingresp', ...EITHER_WAY],
};
