// What a platform team switches on: OIDC logins with roles, a tenant prefix from a claim, metrics by topic, and a trace of
// one device.

import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import { SignJWT } from 'jose';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';

const ACL = `role device
topic deny devices/+/admin/#
topic devices/%u/#

role listener
topic read fleet/\${claims.site}/+
`;

/** `settings(scope)` starts an issuer and returns the proxy's settings. `tokenOf(number)` then signs a device's token. */
export function productionSetUp() {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  let issuer;

  async function startIssuer(scope) {
    const server = createServer(({ url }, response) => {
      const keys = [publicKey.export({ format: 'jwk' })];
      response.end(JSON.stringify(url === '/keys' ? { keys } : { issuer, jwks_uri: `${issuer}/keys` }));
    });
    scope.after(() => (issuer = undefined));
    return `http://127.0.0.1:${await listen(scope, server)}`;
  }

  return {
    settings: async (scope) => ({
      OIDC_ISSUER: (issuer ??= await startIssuer(scope)),
      JWT_AUDIENCE: 'mqtt',
      ACL_FILE: tempFile(scope, 'acl.conf', ACL),
      TOPIC_PREFIX: 'tenants/${claims.tenant}/',
      METRICS_TOPICS: 'tenants/+/devices/+/state,tenants/+/fleet/#,tenants/+/alarms/#',
      LOG_CLIENTS: 'u1',
    }),
    tokenOf: (number) =>
      new SignJWT({ roles: ['device', 'listener'], tenant: `t${number % 20}`, site: 'north' })
        .setProtectedHeader({ alg: 'ES256' })
        .setIssuer(issuer ?? 'none')
        .setAudience('mqtt')
        .setSubject(`u${number}`)
        .setExpirationTime('1h')
        .sign(privateKey),
  };
}
