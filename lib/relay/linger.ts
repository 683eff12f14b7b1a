import { Block, type Link } from './link.js';

/** A number that moves for as long as a closing link gets anywhere. */
function progressOf(link: Link): number {
  if (!link.stopped && link.isBlockedBy(Block.gate | Block.rate)) return performance.now();
  return link.sealed ? link.outbox.lastWrite + (link.outbox.stream?.writableLength ?? 0) : 0;
}

/** Calls `expire` once a closing connection has made no progress for a whole period. */
export function linger(uplink: Link, period: number, expire: () => void): NodeJS.Timeout {
  const progress = (): number => progressOf(uplink) + progressOf(uplink.reverse);
  let last = progress();
  return setInterval(() => {
    const now = progress();
    if (now === last) expire();
    last = now;
  }, period).unref();
}
