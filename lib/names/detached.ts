/** A copy to keep. A part of a text holds all of it in memory, and a short name may have been cut from one of 64 KiB. */
export function detached(name: string): string {
  return ` ${name}`.slice(1);
}
