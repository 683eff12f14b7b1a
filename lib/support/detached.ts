// Parts of a device's text that may be kept. The page has these too, so nothing here may need Node.

/**
 * A copy that caches may keep. A part of a text holds all of it in memory, and a short name may have been cut from one
 * of 64 KiB. It is made where a name is cut: a cache that copied its keys would have to compare their text at each hit.
 */
export function detached(name: string): string {
  return ` ${name}`.slice(1);
}

export function shortened(text: string, length: number): string {
  return text.length > length ? `${detached(text.slice(0, length).toWellFormed())}…` : text;
}
