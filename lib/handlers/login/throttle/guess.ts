import { createHmac, randomBytes } from 'node:crypto';
import type { Client, ConnectRequest } from '../../../api.js';
import { networkOf } from '../../../support/address-set.js';
import { hasCredentials } from '../method.js';

const ADDRESS_FACTOR = 10;
/** It never leaves the process, so a fingerprint cannot be searched for its password. */
const KEY = randomBytes(32);

/** An address, or a user name at one. */
export interface Suspect {
  readonly key: string;
  readonly limit: number;
  readonly description: string;
}

/** All that the throttle knows of a login's credentials. */
export interface Guess {
  /** The same for the same credentials. */
  readonly fingerprint: number;
  readonly suspects: readonly [name: Suspect, address: Suspect];
  /** Whether it is MQTT 5's enhanced authentication, whose proof comes in later packets, and only to the broker. */
  readonly isExchange: boolean;
  /** Whether the gates have left the client's own secret in its request. */
  isIn(request: ConnectRequest): boolean;
}

function fingerprintOf(...parts: (string | Uint8Array)[]): number {
  const hmac = createHmac('sha256', KEY);
  for (const part of parts) hmac.update(`${Buffer.byteLength(part)}:`).update(part);
  return hmac.digest().readUIntBE(0, 6);
}

/** The password, or with none the name, which is then all that a broker can go by. */
function secretOf({ username = '', password }: ConnectRequest): number {
  return password?.length ? fingerprintOf(password) : fingerprintOf(username, '');
}

function isExchange({ properties }: ConnectRequest): boolean {
  return properties.authenticationMethod !== undefined;
}

/** Undefined for a login that has no address, or nothing to guess. */
export function guessOf(client: Client, request: ConnectRequest, limit: number): Guess | undefined {
  if (client.address === '' || !(hasCredentials(request) || isExchange(request))) return undefined;
  const { username = '', password = '' } = request;
  const network = networkOf(client.address);
  const secret = hasCredentials(request) ? secretOf(request) : undefined;
  const hasExchange = isExchange(request);
  // An exchange hides its user, and one stale device must not ban all others that name none.
  const name = hasExchange && username === '' ? fingerprintOf('', client.id) : fingerprintOf(username);
  return {
    fingerprint: fingerprintOf(username, password, hasExchange ? String(client.connection) : ''),
    suspects: [
      { key: `${network} ${name}`, limit, description: `as this user from ${network}` },
      { key: network, limit: limit * ADDRESS_FACTOR, description: `from ${network}` },
    ],
    isExchange: hasExchange,
    isIn: (edited) => (hasExchange && isExchange(edited)) || secretOf(edited) === secret,
  };
}
