// Reads configuration files as text, whichever encoding and line ending an editor saved them with.

import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { getBOMEncoding } from './byte-order-mark.js';
import { fileError } from './errors.js';
import { Lines } from './lines.js';
import { runAtOnce, type Steps } from './steps.js';

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be';

const BLOCK_SIZE = 64 * 1024;

/** Some tools write UTF-16 with no byte-order mark. Our files start with ASCII, so a zero byte shows it. */
function unmarkedEncoding(bytes: Buffer): Encoding {
  if (bytes[0] === 0) return 'utf-16be';
  return bytes[1] === 0 ? 'utf-16le' : 'utf-8';
}

/** The offset just past the first line feed at or after `from`, or the end of the file if there is none. */
function endOfLine(bytes: Buffer, from: number, encoding: Encoding): number {
  const lineFeed = Buffer.from({ 'utf-8': [0x0a], 'utf-16le': [0x0a, 0], 'utf-16be': [0, 0x0a] }[encoding]);
  let at = bytes.indexOf(lineFeed, from);
  // In UTF-16, a match at an odd offset is made of the halves of two other characters.
  while (at !== -1 && at % lineFeed.length !== 0) at = bytes.indexOf(lineFeed, at + 1);
  return at === -1 ? bytes.length : at + lineFeed.length;
}

function decodeBlock(bytes: Buffer, encoding: Encoding, path: string, linesBefore: number): string {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    if (encoding !== 'utf-8')
      throw new Error(`${path}: the file starts as UTF-16 but is not; save it as UTF-8`);
    // No legacy code page is guessed, because a wrong guess could turn one user's name into another's.
    const lines = bytes.toString('latin1').split(/\r\n?|\n/);
    const line = linesBefore + lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
    throw new Error(`${path}:${line}: the line is not UTF-8; save the file as UTF-8`);
  }
}

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending. It yields after each block. */
export function* decodeLines(bytes: Buffer, path: string): Steps<Lines> {
  const encoding = getBOMEncoding(bytes) ?? unmarkedEncoding(bytes);
  const lines = new Lines();
  let hasNul = false;
  for (let start = 0; start < bytes.length;) {
    const end = endOfLine(bytes, start + BLOCK_SIZE, encoding);
    const text = decodeBlock(bytes.subarray(start, end), encoding, path, lines.count);
    hasNul ||= text.includes('\0');
    // Files that were concatenated can have byte-order marks at the start of later lines.
    lines.append(text.replace(/\r+\n|\r/g, '\n').replace(/^\uFEFF+/gm, ''));
    start = end;
    yield;
  }
  if (hasNul) throw new Error(`${path}: the file is not text; save it as UTF-8`);
  return lines;
}

/** Like `decodeLines`, but returns one string, in which every line ending is `\n`. */
export function decodeText(bytes: Buffer, path: string): string {
  return runAtOnce(decodeLines(bytes, path)).text;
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

/**
 * Warns about a line that is not in Unicode NFC, as happens with text copied from a PDF or a macOS file name. It looks
 * like the usual spelling but does not match it, so a deny rule written that way would deny nothing.
 */
export function accentWarning(line: string, path: string, number: number): string | undefined {
  const advice = 'a letter is stored apart from its accent, and does not match the usual one; type it again';
  return line === line.normalize() ? undefined : `${path}:${number}: ${advice}`;
}

/** The warning for the first line of the text that is not in NFC, if there is one. */
export function accentWarnings(text: string, path: string): string[] {
  return text
    .split('\n')
    .flatMap((line, index) => accentWarning(line, path, index + 1) ?? [])
    .slice(0, 1);
}
