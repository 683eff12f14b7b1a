import { pbkdf2Sync, randomBytes } from 'node:crypto';

/** A line of a Mosquitto password file, made without the code under test. */
export function passwordLine(user, password, iterations = 101) {
  const salt = randomBytes(12);
  const hash = pbkdf2Sync(password, salt, iterations, 64, 'sha512');
  return `${user}:$7$${iterations}$${salt.toString('base64')}$${hash.toString('base64')}\n`;
}

/** A password file in which each user's password is `<user>-secret`. */
export function passwordsOf(...users) {
  return users.map((user) => passwordLine(user, `${user}-secret`)).join('');
}

export function as(username, options) {
  return { username, password: `${username}-secret`, ...options };
}
