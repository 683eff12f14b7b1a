import { basename } from 'node:path';
import { Queue } from '../../queue/queue.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, LoginRefusal } from './method.js';
import { parsePasswords, type Passwords } from './password-format.js';
import { parseHash, verifyPassword } from './password-hash.js';

/** Hashes use at most two of the four threads in Node's pool, so that DNS and file access go on during many logins. */
const hashing = new Queue('password', () => 2);
/** How long a login may wait for its hash, in milliseconds. It is below the default hook timeout. */
const MAX_WAIT = 4000;

export interface PasswordFileOptions extends ReloadOptions {
  readonly path: string;
}

/** Logins from Mosquitto's password file. Throws if the file is broken. */
export function passwordFile(options: PasswordFileOptions): LoginHandler {
  const { path } = options;
  const warn = (message: string): void => options.logger?.warn({}, message);
  const file = new Reloading<Passwords>(
    (files) => parsePasswords(files.bytes(path), path, warn),
    options,
    'passwords',
  );

  /** The password stays in memory, so that a client is not disconnected when the same password gets a new hash. */
  const loginOf = (username: string, password: string, verified: string): Login => ({
    username,
    isPasswordVerified: true,
    async isStillValid(): Promise<boolean> {
      const text = file.current.hashOf(username);
      if (text === verified) return true;
      const hash = parseHash(text ?? '');
      // This skips the queue. Rechecks run one at a time, and must not fail because many clients are logging in.
      if (!hash || !(await verifyPassword(Buffer.from(password, 'latin1'), hash))) return false;
      verified = hash.text;
      return true;
    },
  });

  return loginHandler([
    {
      name: basename(path),
      authMethod: 'password',
      file,
      async check(client, { username, password }): Promise<Login | LoginRefusal> {
        if (!username) return { reason: `the client sent no user name${password ? '' : ' and no password'}` };
        if (!password) return { reason: 'the client sent a user name, but no password' };
        const passwords = file.current;
        const hash = await hashing.run(client, MAX_WAIT, () => passwords.verify(username, password));
        if (hash) return loginOf(username, password.toString('latin1'), hash.text);
        return {
          reason: 'wrong user name or password',
          result: passwords.has(username) ? 'wrong' : undefined,
        };
      },
    },
  ]);
}
