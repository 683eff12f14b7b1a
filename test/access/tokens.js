// A proxy that takes tokens, in front of a broker, and clients that log in with the claims that a test gives.

import { startAedes } from '../support/brokers.js';
import { Device } from '../support/device.js';
import { tempFile } from '../support/files.js';
import { startHere } from '../support/service.js';
import { JWT_SECRET, token } from './guarded.js';

export const METHOD = 'OAUTH2-JWT';

/** `acl` is the text of an ACL file, and `rules` a list of rules. Without `TARGET`, the broker speaks only MQTT 3. */
export async function startWithTokens(t, { acl, rules, ...settings } = {}) {
  const files = {
    ACL_FILE: acl && tempFile(t, 'acl.conf', acl),
    RULES_FILE: rules && tempFile(t, 'rules.yaml', JSON.stringify({ rules })),
  };
  const TARGET = settings.TARGET ?? (await startAedes(t)).url;
  const proxy = await startHere(t, { JWT_SECRET, LOG_LEVEL: 'info', ...files, ...settings, TARGET });
  let count = 0;
  const connect = (fields) => Device.connect(t, proxy.port, { clientId: `d${count++}`, ...fields });
  return Object.assign(proxy, {
    logIn: async (claims, fields) => connect({ username: 'token', password: await token(claims), ...fields }),
    logInByAuthData: async (claims, fields) =>
      connect({
        protocolVersion: 5,
        ...fields,
        properties: { ...(await authProperties(claims)), ...fields?.properties },
      }),
  });
}

export async function authProperties(claims) {
  return { authenticationMethod: METHOD, authenticationData: Buffer.from(await token(claims)) };
}

/** Resolves to whether the proxy accepted the new token. */
export async function renew(device, claims) {
  const auth = { cmd: 'auth', reasonCode: 0x19, properties: await authProperties(claims) };
  return (await device.ask(auth, 'auth'))?.reasonCode === 0;
}
