// An OpenID Connect provider for trying things out, on http://127.0.0.1:9000. Its secrets are public, so protect nothing with it.
//
//   node docs/examples/identity-provider.js [PORT]

import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import Provider from 'oidc-provider';

/** The claims of each account. Its client secret is its name followed by `-secret`. */
const ACCOUNTS = {
  alice: { realm_access: { roles: ['operator'] }, site: 'oslo' },
  'pump-7': { realm_access: { roles: ['device'] }, site: 'oslo' },
};

export function newSigningKey() {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  return { ...privateKey.export({ format: 'jwk' }), kid: randomUUID() };
}

/** The first of `keys` signs, and all are published. Tokens last for `lifetime` seconds. */
export function createProvider(
  issuer,
  { keys = [newSigningKey()], accounts = ACCOUNTS, lifetime = 3600 } = {},
) {
  return new Provider(issuer, {
    jwks: { keys },
    clients: Object.keys(accounts).map((name) => ({
      client_id: name,
      client_secret: `${name}-secret`,
      grant_types: ['client_credentials'],
      response_types: [],
      redirect_uris: [],
    })),
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        defaultResource: () => 'urn:mqtt',
        // `resource=urn:billing` asks for a token whose audience is `billing`.
        getResourceServerInfo: (_context, resource) => ({
          audience: resource.replace('urn:', ''),
          scope: '',
          accessTokenFormat: 'jwt',
        }),
      },
    },
    extraTokenClaims: (_context, { clientId }) => accounts[clientId],
    ttl: { ClientCredentials: lifetime },
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const port = Number(process.argv[2] ?? 9000);
  const issuer = `http://127.0.0.1:${port}`;
  createProvider(issuer).listen(port, '127.0.0.1', () => console.log(`The issuer is ${issuer}`));
}
