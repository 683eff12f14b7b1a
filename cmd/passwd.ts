// `mproxy passwd`: adds, changes or removes a user in a Mosquitto password file.

import {
  closeSync,
  existsSync,
  fchmodSync,
  fchownSync,
  fsyncSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { parseArgs } from 'node:util';
import { parsePasswords, splitPasswordLine } from '../lib/handlers/login/password-format.js';
import { hashPassword } from '../lib/handlers/login/password-hash.js';
import { decodePasswordLines, passwordBytes } from '../lib/handlers/login/password-text.js';
import { runAtOnce } from '../lib/support/steps.js';
import { readBytes } from '../lib/support/text-file.js';
import { fileError } from '../lib/support/errors.js';
import { askPassword } from './password-input.js';
import { USAGE } from './usage.js';

function openExclusively(temporary: string, path: string): number {
  try {
    return openSync(temporary, 'wx', 0o600);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw fileError('write beside', path, error);
    throw new Error(`another change of ${path} is under way; if none is, remove ${temporary}`, {
      cause: error,
    });
  }
}

/**
 * Replaces a file atomically, keeping its owner and mode. A new file gets mode 0600. The temporary file is also a lock
 * that is held while `makeContent` reads the old file, so that concurrent changes cannot overwrite each other.
 */
function replaceFile(path: string, makeContent: () => Buffer): void {
  const file = existsSync(path) ? realpathSync(path) : path;
  const temporary = `${file}.new`;
  const descriptor = openExclusively(temporary, path);
  try {
    writeFileSync(descriptor, makeContent());
    const old = statSync(file, { throwIfNoEntry: false });
    if (old) {
      fchownSync(descriptor, old.uid, old.gid);
      fchmodSync(descriptor, old.mode);
    }
    fsyncSync(descriptor);
    renameSync(temporary, file);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  } finally {
    closeSync(descriptor);
  }
}

/** Replaces the user's line with `entry`, or appends it for a new user. If `entry` is undefined, removes the user. */
function withEntry(lines: string[], user: string, entry: string | undefined): string[] {
  const isUserLine = (line: string): boolean => splitPasswordLine(line)?.user === user;
  const position = lines.findIndex(isUserLine);
  const others = lines.filter((line) => !isUserLine(line));
  if (entry !== undefined) return others.toSpliced(position === -1 ? others.length : position, 0, entry);
  if (position === -1) throw new Error(`there is no user ${user} to delete`);
  return others;
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: USAGE.passwd.flags,
    strict: false,
  });
  const [path, user, ...extraArgs] = positionals;
  if (
    path === undefined ||
    user === undefined ||
    extraArgs.length > 0 ||
    Object.keys(values).some((flag) => flag !== 'delete')
  ) {
    throw new Error(
      'expected: mproxy passwd [--delete] FILE USER, with the password typed or on standard input',
    );
  }
  if (/^$|^[#\s]|\s$|[:\p{Cc}]/u.test(user)) {
    throw new Error(
      'a user name cannot hold a colon or a control character, start with #, or start or end with a space',
    );
  }
  const entry = values.delete ? undefined : `${user}:${await hashPassword(await askPassword())}`;

  const isNew = !existsSync(path);
  replaceFile(path, () => {
    const before = existsSync(path)
      ? runAtOnce(decodePasswordLines(readBytes(path), path)).text.replace(/\n$/, '')
      : '';
    const after = withEntry(before === '' ? [] : before.split('\n'), user, entry)
      .map((line) => `${line}\n`)
      .join('');
    const bytes = passwordBytes(after);
    // This throws on invalid content, so a file that the proxy could not load is never written.
    runAtOnce(parsePasswords(bytes, path));
    return bytes;
  });
  process.stdout.write(
    `${values.delete ? 'Removed' : 'Set the password of'} ${user} ${values.delete ? 'from' : 'in'} ${isNew ? 'the new file ' : ''}${path}\n`,
  );
}
