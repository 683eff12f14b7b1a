// A password file is text, except for the salts that mosquitto-go-auth writes with `-e utf-8`. Those are random bytes,
// which may be invalid UTF-8 or contain a line break. Before the file is decoded, each such salt is replaced by a
// marker character followed by its bytes in hex.

import type { Lines } from '../../support/lines.js';
import type { Steps } from '../../support/steps.js';
import { decodeLines } from '../../support/text-file.js';

const MARK = '\x01';
const SALT = /(:\$?PBKDF2\$sha\d+\$\d+\$)([^$]{1,256})(?=\$[A-Za-z0-9+/]{22})/g;
const MARKED = new RegExp(`(?<=\\$)${MARK}((?:[\\da-f]{2})+)(?=\\$)`, 'g');

function* markSalts(bytes: Buffer): Steps<Buffer> {
  if (!bytes.includes('PBKDF2$')) return bytes;
  // Hex doubles a salt's size, so the whole file can at most double.
  const marked = Buffer.allocUnsafe(2 * bytes.length);
  let read = 0;
  let written = 0;
  for (const match of bytes.toString('latin1').matchAll(SALT)) {
    yield;
    const [, prefix = '', salt = ''] = match;
    if (/^[!-~]+$/.test(salt)) continue;
    const start = match.index + prefix.length;
    written += bytes.copy(marked, written, read, start);
    read = start + salt.length;
    written += marked.write(MARK + bytes.toString('hex', start, read), written, 'latin1');
  }
  return read === 0 ? bytes : marked.subarray(0, written + bytes.copy(marked, written, read));
}

export function* decodePasswordLines(bytes: Buffer, path: string): Steps<Lines> {
  return yield* decodeLines(yield* markSalts(bytes), path);
}

/** Turns the text back into the file's bytes, restoring the marked salts. */
export function passwordBytes(text: string): Buffer {
  return Buffer.concat(
    text.split(MARKED).map((part, index) => Buffer.from(part, index % 2 ? 'hex' : 'utf8')),
  );
}

export function saltBytes(salt: string): Buffer {
  return passwordBytes(`$${salt}$`).subarray(1, -1);
}
