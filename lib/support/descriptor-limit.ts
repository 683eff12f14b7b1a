// Divides the process's file descriptors between clients, the metrics and inspector ports, and the process itself.

import { readFileSync } from 'node:fs';

/** Used where the limit cannot be read. It is the limit on macOS, and a conservative guess elsewhere. */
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

/** Descriptors reserved for Node itself, the log, and the files that are read or written. */
const RESERVED_DESCRIPTORS = 32;

/** How many sockets the metrics port may have open. The inspector may have as many. */
export function adminSocketLimit(limit = descriptorLimit()): number {
  return Math.min(Math.max(Math.floor(limit / 64), 16), 256);
}

/** The descriptors that are left for clients and their brokers. */
export function clientDescriptors(limit = descriptorLimit()): number {
  return limit - RESERVED_DESCRIPTORS - 2 * adminSocketLimit(limit);
}
