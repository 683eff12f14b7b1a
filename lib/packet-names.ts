// MQTT's names, for checking what users type and reading what brokers answer. The page has these too,
// so nothing here may need Node.

import type { Outcome, PacketType } from './api.js';

export const PACKET_TYPES: readonly PacketType[] = [
  'connect',
  'connack',
  'publish',
  'puback',
  'pubrec',
  'pubrel',
  'pubcomp',
  'subscribe',
  'suback',
  'unsubscribe',
  'unsuback',
  'pingreq',
  'pingresp',
  'disconnect',
  'auth',
];

export const OUTCOMES: readonly Outcome[] = [
  'forwarded',
  'rewritten',
  'denied',
  'generated',
  'absorbed',
  'dropped',
];

/** A reason code from here up refuses. */
export const FIRST_REFUSAL_CODE = 0x80;
