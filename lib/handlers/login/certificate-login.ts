import { alternativeName, commonName } from '../certificate-names.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, NoLogin } from './method.js';

/** The verified client certificate names the user: by its common name, or by its first alternative name. */
export function certificateLogin({ identity }: { readonly identity: 'cn' | 'san' }): LoginHandler {
  const nameOf = identity === 'cn' ? commonName : alternativeName;
  return loginHandler([
    {
      name: 'certificate',
      check({ certificate }): Login | NoLogin {
        if (!certificate) return { because: 'the client showed none' };
        const username = nameOf(certificate);
        return username
          ? { username, isSecretChecked: false }
          : { because: `it has no single ${identity.toUpperCase()}`, isFinal: true };
      },
    },
  ]);
}
