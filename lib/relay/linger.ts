import type { RelayContext } from './context.js';
import { Block, type Link } from './link.js';

/** Calls `expire` once a closing connection has made no progress for a whole period. */
export function linger(
  uplink: Link,
  { unsentMeasure }: RelayContext,
  period: number,
  expire: () => void,
): NodeJS.Timeout {
  // A number that moves for as long as a closing link gets anywhere.
  const progressOf = (link: Link): number => {
    if (!link.stopped && link.isBlockedBy(Block.gate | Block.rate)) return performance.now();
    const { lastWrite, stream } = link.outbox;
    return link.sealed && stream ? lastWrite + unsentMeasure(stream) : 0;
  };
  const progress = (): number => progressOf(uplink) + progressOf(uplink.reverse);
  let last = progress();
  return setInterval(() => {
    const now = progress();
    if (now === last) expire();
    last = now;
  }, period).unref();
}
