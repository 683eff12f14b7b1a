import { alternativeName, commonName } from '../certificate-names.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, LoginRefusal } from './method.js';

/** The verified client certificate names the user: by its common name, or by its first alternative name. */
export function certificateLogin({ identity }: { readonly identity: 'cn' | 'san' }): LoginHandler {
  const nameOf = identity === 'cn' ? commonName : alternativeName;
  return loginHandler([
    {
      name: 'certificate',
      authMethod: 'certificate',
      check({ certificate }): Login | LoginRefusal {
        if (!certificate) return { reason: 'the client showed none' };
        const username = nameOf(certificate);
        return username
          ? { username, isPasswordVerified: false }
          : { reason: `it has no single ${identity.toUpperCase()}`, isFinal: true };
      },
    },
  ]);
}
