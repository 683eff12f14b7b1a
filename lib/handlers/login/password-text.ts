// A password file is text, but for the salts that mosquitto-go-auth writes under `-e utf-8`: those are random bytes,
// which may be no UTF-8 or end a line. In memory they stand as a mark and their hex.

import { decodeText } from '../../support/text-file.js';

const MARK = '\x01';
const SALT = /(?<=:\$?PBKDF2\$sha\d+\$\d+\$)[^$]{1,256}(?=\$[A-Za-z0-9+/]{22})/g;
const MARKED = new RegExp(`(?<=\\$)${MARK}((?:[\\da-f]{2})+)(?=\\$)`, 'g');

export function decodePasswordText(bytes: Buffer, path: string): string {
  const marked = bytes
    .toString('latin1')
    .replace(SALT, (salt) =>
      /^[!-~]+$/.test(salt) ? salt : MARK + Buffer.from(salt, 'latin1').toString('hex'),
    );
  return decodeText(Buffer.from(marked, 'latin1'), path);
}

/** The bytes that such text stands for. */
export function passwordBytes(text: string): Buffer {
  return Buffer.concat(
    text.split(MARKED).map((part, index) => Buffer.from(part, index % 2 ? 'hex' : 'utf8')),
  );
}

export function saltBytes(salt: string): Buffer {
  return passwordBytes(`$${salt}$`).subarray(1, -1);
}
