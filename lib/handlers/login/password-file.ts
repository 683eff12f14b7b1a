import { basename } from 'node:path';
import { Queue } from '../../queue/queue.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, NoLogin } from './method.js';
import { parsePasswords } from './password-format.js';
import { Passwords, verifyPassword } from './password-hash.js';
import { decodePasswordText } from './password-text.js';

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
  const file = new Reloading(
    (files) => new Passwords(parsePasswords(decodePasswordText(files.bytes(path), path), path, warn)),
    options,
  );

  /** The password is kept, so that a new salt for the same password throws nobody out. */
  const loginOf = (username: string, password: string, verified: string): Login => ({
    username,
    isSecretChecked: true,
    async holds(): Promise<boolean> {
      const hash = file.current.byUser.get(username);
      if (hash === undefined) return false;
      // Past the queue: these come one at a time, and a storm of logins must not be what fails them.
      if (hash.text !== verified && !(await verifyPassword(Buffer.from(password, 'latin1'), hash)))
        return false;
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
          result: passwords.byUser.has(username) ? 'wrong' : undefined,
        };
      },
    },
  ]);
}
