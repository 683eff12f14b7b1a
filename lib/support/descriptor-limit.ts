import { readFileSync } from 'node:fs';

/** macOS's cap, and a modest guess wherever the limit cannot be read. */
const ASSUMED_LIMIT = 10_240;

/** How many files and sockets this process may have open. Node raises the soft limit to the hard one at start. */
export function descriptorLimit(): number {
  try {
    return Number(
      /^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? ASSUMED_LIMIT,
    );
  } catch {
    return ASSUMED_LIMIT;
  }
}
