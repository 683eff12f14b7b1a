import { basename } from 'node:path';
import { Queue } from '../../queue/queue.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, NoLogin } from './method.js';
import { parsePasswords, type Passwords } from './password-format.js';
import { parseHash, verifyPassword } from './password-hash.js';

/** Half of Node's thread pool, so that a storm of logins leaves room for DNS and files. */
const hashing = new Queue('password', () => 2);
/** Under the usual hook timeout. */
const PATIENCE = 4000;

export interface PasswordFileOptions extends ReloadOptions {
  readonly path: string;
}

/** Logins from Mosquitto's password file. Throws if the file is broken. */
export function passwordFile(options: PasswordFileOptions): LoginHandler {
  const { path } = options;
  const warn = (message: string): void => options.logger?.warn({}, message);
  const file = new Reloading<Passwords>((files) => parsePasswords(files.bytes(path), path, warn), options);

  /** The password is kept, so that a new salt for the same password throws nobody out. */
  const loginOf = (username: string, password: string, verified: string): Login => ({
    username,
    isSecretChecked: true,
    async holds(): Promise<boolean> {
      const text = file.current.hashOf(username);
      if (text === verified) return true;
      const hash = parseHash(text ?? '');
      // Past the queue: these come one at a time, and a storm of logins must not be what fails them.
      if (!hash || !(await verifyPassword(Buffer.from(password, 'latin1'), hash))) return false;
      verified = hash.text;
      return true;
    },
  });

  return loginHandler([
    {
      name: basename(path),
      file,
      async check(client, { username, password }): Promise<Login | NoLogin> {
        if (!username)
          return { because: `the client sent no user name${password ? '' : ' and no password'}` };
        if (!password) return { because: 'the client sent a user name, but no password' };
        const passwords = file.current;
        const hash = await hashing.run(client, PATIENCE, () => passwords.verify(username, password));
        if (hash) return loginOf(username, password.toString('latin1'), hash.text);
        return {
          because: 'wrong user name or password',
          result: passwords.has(username) ? 'wrong' : undefined,
        };
      },
    },
  ]);
}
