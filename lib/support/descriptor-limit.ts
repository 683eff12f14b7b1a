import { readFileSync } from 'node:fs';

/** macOS's cap, and a modest guess wherever the limit cannot be read. */
const ASSUMED_LIMIT = 10_240;

/** How many files and sockets this process may have open. Node raises the soft limit to the hard one at start. */
function descriptorLimit(): number {
  try {
    return Number(
      /^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? ASSUMED_LIMIT,
    );
  } catch {
    return ASSUMED_LIMIT;
  }
}

/** For Node itself, the log and the files that are read or written. */
const OWN_DESCRIPTORS = 32;

/** How many sockets the metrics port may have open. The inspector may have as many. */
export function adminSocketLimit(limit = descriptorLimit()): number {
  return Math.min(Math.max(Math.floor(limit / 64), 16), 256);
}

/** The descriptors that are left for clients and their brokers. */
export function clientDescriptors(limit = descriptorLimit()): number {
  return limit - OWN_DESCRIPTORS - 2 * adminSocketLimit(limit);
}
