// Turns a packet's MQTT 5 properties into a log field, without the secrets that they may hold.

import { maskTokens, type Packet, type UserProperties } from '../api.js';
import { isSecretName } from '../packets/names.js';
import { MAX_LOGGED_ITEMS } from '../support/log-fields.js';
import { previewPayload } from '../support/payload-preview.js';

const HIDDEN = '********';

/**
 * Each property becomes a `name=value` string. With an object, devices could add field names without limit to the index
 * of a log store.
 */
function userPropertyList(properties: UserProperties, showsValues: boolean): string[] {
  const pairs = Object.entries(properties).flatMap(([name, values]) =>
    [values].flat().map((value) => ({ name, value })),
  );
  // One more than a line shows is kept, so that the line is marked as truncated.
  return pairs.slice(0, MAX_LOGGED_ITEMS + 1).map(({ name, value }) => {
    const isShown = showsValues && !isSecretName(name);
    return `${maskTokens(name)}=${isShown ? maskTokens(value) : HIDDEN}`;
  });
}

function binaryText(bytes: Buffer): string {
  const { format, preview } = previewPayload(bytes, bytes.length);
  return format === 'hex' ? `0x${preview}` : maskTokens(preview);
}

function loggedValue(name: string, value: unknown, showsData: boolean): unknown {
  // A property that a packet wrongly repeats is decoded as a list.
  if (Array.isArray(value))
    return value.slice(0, MAX_LOGGED_ITEMS + 1).map((item) => loggedValue(name, item, showsData));
  if (name === 'userProperties') return userPropertyList(value as UserProperties, showsData);
  if (Buffer.isBuffer(value)) return showsData && name !== 'authenticationData' ? binaryText(value) : HIDDEN;
  return typeof value === 'string' ? maskTokens(value) : value;
}

/** `showsData` is false if payloads are hidden. Correlation data and the values of user properties are then hidden too. */
export function loggedProperties(packet: Packet | undefined, showsData: boolean): object | undefined {
  if (!packet || !('properties' in packet) || !packet.properties) return undefined;
  // Clients log in with user properties of any name.
  const isLogin = packet.cmd === 'connect' || packet.cmd === 'auth';
  const entries = Object.entries(packet.properties).map(([name, value]): [string, unknown] => [
    name,
    loggedValue(name, value, showsData && !isLogin),
  ]);
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
