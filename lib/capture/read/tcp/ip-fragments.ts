import { LRUCache } from 'lru-cache';
import type { Report } from '../report.js';

const MAX_DATAGRAMS = 128;
const MAX_PARTS = 64;
/** IP ids are reused, so fragments more than this many milliseconds apart belong to different datagrams. */
const MAX_AGE = 2000;

export interface Fragment {
  readonly offset: number;
  readonly data: Buffer;
  readonly isLast: boolean;
  readonly time: number;
}

/**
 * Reassembles fragmented IP datagrams. They are common in tunnels, whose headers make full-sized frames exceed the
 * MTU.
 */
export class IpFragments {
  private readonly incomplete = new LRUCache<string, Fragment[]>({
    max: MAX_DATAGRAMS,
    dispose: (parts): void => {
      if (parts.length > 0)
        this.report.count('IP fragments whose other parts are missing', undefined, parts.length);
    },
  });
  /**
   * When recent datagrams were completed. A capture on several interfaces repeats their fragments, which are ignored.
   */
  private readonly completed = new LRUCache<string, number>({ max: MAX_DATAGRAMS });

  constructor(private readonly report: Report) {}

  /** Returns the datagram's payload once it is whole. */
  add(key: string, fragment: Fragment): Buffer | undefined {
    const isRecent = (time = -Infinity): boolean => fragment.time - time <= MAX_AGE;
    if (isRecent(this.completed.get(key))) return undefined;
    let parts = this.incomplete.get(key);
    if (!parts || !isRecent(parts[0]?.time) || parts.length === MAX_PARTS)
      this.incomplete.set(key, (parts = []));
    if (parts.some(({ offset }) => offset === fragment.offset)) return undefined;
    parts.push({ ...fragment, data: Buffer.from(fragment.data) });
    parts.sort((a, b) => a.offset - b.offset);

    // The size becomes NaN if there is a hole between the fragments.
    let size = 0;
    for (const { offset, data } of parts) size = offset === size ? size + data.length : NaN;
    if (Number.isNaN(size) || !parts.at(-1)?.isLast) return undefined;
    const whole = Buffer.concat(parts.splice(0).map(({ data }) => data));
    this.incomplete.delete(key);
    this.completed.set(key, fragment.time);
    return whole;
  }

  /** Discards the incomplete datagrams, and counts their fragments in the report. */
  flush(): void {
    this.incomplete.clear();
  }
}
