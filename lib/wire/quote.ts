import { isUtf8 } from 'node:buffer';
import { maskTokens } from './tokens.js';

const MAX_QUOTED = 80;
const ESCAPES: Partial<Record<string, string>> = {
  '\t': '\\t',
  '\n': '\\n',
  '\r': '\\r',
  '"': '\\"',
  '\\': '\\\\',
};
const TAB = 0x09;

export function hexOf(byte: number): string {
  return `0x${byte.toString(16).padStart(2, '0')}`;
}

function escaped(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  return ESCAPES[character] ?? (code <= 0xff ? hexOf(code).replace('0', '\\') : `\\u{${code.toString(16)}}`);
}

/**
 * Quotes text from a device for an error message, escaping invisible characters and invalid UTF-8. The quote stops
 * at the first byte that could begin a length prefix, because a string with a wrong length runs into the next
 * field, which may be a password.
 */
export function quote(bytes: Buffer): string {
  const head = bytes.subarray(0, 16 * MAX_QUOTED);
  const safePart = head.subarray(0, head.findIndex((byte) => byte < TAB) + 1 || head.length);
  const isText = isUtf8(safePart) || isUtf8(bytes);
  const text = maskTokens(safePart.toString(isText ? 'utf8' : 'latin1'));
  const shown = text
    .slice(0, MAX_QUOTED)
    .replace(isText ? /[\p{C}\p{Zl}\p{Zp}"\\]/gu : /[^ -~]|["\\]/g, escaped);
  return `"${shown}${safePart.length < bytes.length || text.length > MAX_QUOTED ? '…' : ''}"`;
}
