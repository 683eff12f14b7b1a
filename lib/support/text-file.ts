import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { fileError } from './errors.js';

function utf16Order(bytes: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  const [first, second] = bytes;
  // Without a byte-order mark, the zero beside a first ASCII character tells.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}

/** What to do with a file in the binary form of keys and certificates; undefined for any other. */
function derAdvice(bytes: Buffer, path: string): string | undefined {
  const [tag, length = 0] = bytes;
  const body = bytes.toString('hex', length < 0x80 ? 2 : 2 + (length & 0x7f), 9);
  if (tag !== 0x30 || !(body.startsWith('0201') || (length >= 0x80 && length <= 0x84))) return undefined;
  if (body.startsWith('020103'))
    return `it is PKCS#12; convert it with: openssl pkcs12 -in ${path} -nodes -out out.pem`;
  const command = body.startsWith('0201') ? 'pkey' : /\.crl$/i.test(path) ? 'crl' : 'x509';
  return `it is DER; convert it with: openssl ${command} -inform der -in ${path} -out out.pem`;
}

function decode(bytes: Buffer, path: string): string {
  const order = utf16Order(bytes);
  try {
    return new TextDecoder(order ?? 'utf-8', { fatal: true }).decode(bytes);
  } catch {
    if (order) throw new Error(`${path}: the file starts as UTF-16 but is not; save it as UTF-8`);
    // Guessing a code page could give one user another's name.
    const lines = bytes.toString('latin1').split(/\r\n?|\n/);
    const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
    throw new Error(`${path}:${line}: the line is not UTF-8; save the file as UTF-8`);
  }
}

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Every line ends in `\n`. */
export function decodeText(bytes: Buffer, path: string): string {
  const advice = derAdvice(bytes, path);
  if (advice !== undefined) throw new Error(`${path}: ${advice}`);
  const text = decode(bytes, path);
  if (text.includes('\0')) throw new Error(`${path}: the file is not text; save it as UTF-8`);
  // Joining files leaves byte-order marks in the middle.
  return text.replace(/\r+\n|\r/g, '\n').replace(/^\uFEFF+/gm, '');
}

export function readBytes(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw fileError('read', path, error);
  }
}

export function readTextFile(path: string): string {
  return decodeText(readBytes(path), path);
}

/** Text from a PDF, or from a file's name on a Mac, has such letters. A deny that is written with one denies nothing. */
export function accentWarnings(text: string, path: string): string[] {
  const line = text.split('\n').findIndex((one) => one !== one.normalize()) + 1;
  const advice = 'a letter is stored apart from its accent, and does not match the usual one; type it again';
  return line > 0 ? [`${path}:${line}: ${advice}`] : [];
}
