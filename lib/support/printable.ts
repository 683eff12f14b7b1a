/** Control characters, line separators, and the marks that change the direction of text. */
const UNSAFE = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Escapes the characters that a terminal would act on. The escapes are `\uXXXX`, so JSON text stays valid. */
export function printable(text: string): string {
  // Fast path: most text is printable ASCII.
  if (!/[^ -~]/.test(text)) return text;
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Like `printable`, but keeps line breaks and tabs. */
export function printableLines(text: string): string {
  return text.replace(/[^\t\r\n]+|\r(?!\n)/g, printable);
}
