import { isUtf8 } from 'node:buffer';

export interface Credentials {
  readonly username: string | undefined;
  readonly password: Buffer | undefined;
}

/** Basic gives a user name and a password, and Bearer a password alone. Undefined for a header that is neither. */
export function readCredentials(authorization: string | undefined): Credentials | undefined {
  if (authorization === undefined) return { username: undefined, password: undefined };
  const [, scheme = '', value = ''] = /^(\S+) +(\S+)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'bearer') return { username: undefined, password: Buffer.from(value) };

  const pair = Buffer.from(value, 'base64');
  const colon = pair.indexOf(':');
  if (scheme.toLowerCase() !== 'basic' || colon === -1) return undefined;
  const name = pair.subarray(0, colon);
  return isUtf8(name) && !name.includes(0)
    ? { username: name.toString(), password: pair.subarray(colon + 1) }
    : undefined;
}
