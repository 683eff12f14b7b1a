// Copies substrings of a device's text so that they are safe to keep. The inspector's page imports this file too, so it
// must not use Node's APIs.

/**
 * Copies a substring so that it no longer refers to its parent string. In V8 a substring keeps the whole parent in
 * memory, and a short name may have been cut from 64 KiB of text. Call this where the substring is cut, not inside a
 * cache: a cache that copied its keys would have to compare their characters on every hit.
 */
export function detached(name: string): string {
  return ` ${name}`.slice(1);
}

/** Truncates text to `length` characters plus an ellipsis. A truncated result does not keep the original in memory. */
export function shortened(text: string, length: number): string {
  return text.length > length ? `${detached(text.slice(0, length).toWellFormed())}…` : text;
}
