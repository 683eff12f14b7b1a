// Lists of MQTT names and codes, for validating user input and reading brokers' answers. The inspector page imports
// this file, so it must not depend on Node.

import type { Direction, Outcome } from '../api.js';

export { CREDENTIAL_REFUSALS, FIRST_REFUSAL_CODE, PACKET_TYPES, Reason } from '../wire/numbers.js';
export { isSecretName } from '../wire/tokens.js';

export const DIRECTIONS: readonly Direction[] = ['uplink', 'downlink'];

export const OUTCOMES: readonly Outcome[] = [
  'forwarded',
  'rewritten',
  'denied',
  'generated',
  'absorbed',
  'dropped',
];

/** Whether the packet was kept from its receiver. */
export function isStopped(outcome: Outcome): outcome is 'denied' | 'dropped' {
  return outcome === 'denied' || outcome === 'dropped';
}
