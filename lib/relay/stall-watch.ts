import { Hold } from './link/holds.js';
import type { Link } from './link/link.js';

/** A number that moves for as long as a closing link gets anywhere. */
function progressOf({ isStopped, holds, inbox, outbox: { lastWrite, stream } }: Link): number {
  if (!isStopped && holds.has(Hold.gate | Hold.rate)) return performance.now();
  return inbox.state !== 'open' && stream ? lastWrite + (stream.unsent?.() ?? stream.writableLength) : 0;
}

/** Calls `giveUp` once a closing connection has made no progress for a whole period. */
export function watchForStall(uplink: Link, period: number, giveUp: () => void): NodeJS.Timeout {
  const progress = (): number => progressOf(uplink) + progressOf(uplink.reverse);
  let last = progress();
  return setInterval(() => {
    const now = progress();
    if (now === last) giveUp();
    last = now;
  }, period).unref();
}
