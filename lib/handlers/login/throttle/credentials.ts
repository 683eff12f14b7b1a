import { createHmac, randomBytes } from 'node:crypto';
import type { Client, ConnectRequest } from '../../../api.js';
import { networkOf } from '../../../support/address-set.js';
import { hasCredentials } from '../method.js';

/** A whole address may fail this many times as often as one user name at that address. */
const ADDRESS_LIMIT_FACTOR = 10;
/** The key never leaves the process, so nobody can recover a password from its fingerprint by trying candidates. */
const FINGERPRINT_KEY = randomBytes(32);

/** What failed logins are counted for, and what can be banned: an address, or one user name at an address. */
export interface Scope {
  readonly key: string;
  /** The number of failures in a minute that leads to a ban. */
  readonly limit: number;
  readonly description: string;
}

/** What the throttle keeps of a login's credentials. It holds no password. */
export interface Credentials {
  /** Equal credentials have equal fingerprints. */
  readonly fingerprint: number;
  readonly scopes: readonly [user: Scope, address: Scope];
  /** In MQTT 5 enhanced authentication, the proof comes in later AUTH packets, which only the broker can check. */
  readonly isEnhancedAuth: boolean;
  /** Whether the request, as the gates have edited it, still carries the client's own secret to the broker. */
  areIn(request: ConnectRequest): boolean;
}

function fingerprintOf(...parts: (string | Uint8Array)[]): number {
  const hmac = createHmac('sha256', FINGERPRINT_KEY);
  for (const part of parts) hmac.update(`${Buffer.byteLength(part)}:`).update(part);
  return hmac.digest().readUIntBE(0, 6);
}

/** The secret is the password. Without a password it is the user name, since a broker then has nothing else to check. */
function secretFingerprint({ username = '', password }: ConnectRequest): number {
  return password?.length ? fingerprintOf(password) : fingerprintOf(username, '');
}

function usesEnhancedAuth({ properties }: ConnectRequest): boolean {
  return properties.authenticationMethod !== undefined;
}

/** Undefined if the login is not throttled, because the client has no IP address or sent no credentials. */
export function credentialsOf(
  client: Client,
  request: ConnectRequest,
  limit: number,
): Credentials | undefined {
  const isEnhancedAuth = usesEnhancedAuth(request);
  if (client.address === '' || !(hasCredentials(request) || isEnhancedAuth)) return undefined;
  const { username = '', password = '' } = request;
  const network = networkOf(client.address);
  const secret = hasCredentials(request) ? secretFingerprint(request) : undefined;
  // Enhanced authentication often sends no user name. The client id is used then, so that one misconfigured device
  // does not get all such devices at its address banned.
  const user = isEnhancedAuth && username === '' ? fingerprintOf('', client.id) : fingerprintOf(username);
  return {
    // The proof of an enhanced authentication cannot be seen here, so each connection counts as new credentials.
    fingerprint: fingerprintOf(username, password, isEnhancedAuth ? String(client.connection) : ''),
    scopes: [
      { key: `${network} ${user}`, limit, description: `as this user from ${network}` },
      { key: network, limit: limit * ADDRESS_LIMIT_FACTOR, description: `from ${network}` },
    ],
    isEnhancedAuth,
    areIn: (edited) => (isEnhancedAuth && usesEnhancedAuth(edited)) || secretFingerprint(edited) === secret,
  };
}
