import { LRUCache } from 'lru-cache';
import type { Report } from '../report.js';

const MAX_DATAGRAMS = 128;
const MAX_PARTS = 64;
/** Ids are used again, so parts that are further apart, in milliseconds, do not belong together. */
const MAX_AGE = 2000;

export interface Fragment {
  readonly offset: number;
  readonly data: Buffer;
  readonly isLast: boolean;
  readonly time: number;
}

/** Puts IP datagrams together. A tunnel's header makes full-sized frames too large for their link. */
export class Fragments {
  private readonly waiting = new LRUCache<string, Fragment[]>({
    max: MAX_DATAGRAMS,
    dispose: (parts): void => {
      if (parts.length > 0)
        this.report.count('IP fragments whose other parts are missing', undefined, parts.length);
    },
  });
  /** Those that were put together, since a capture on several interfaces repeats their parts. */
  private readonly joined = new LRUCache<string, number>({ max: MAX_DATAGRAMS });

  constructor(private readonly report: Report) {}

  /** Returns the datagram's payload once it is whole. */
  add(key: string, fragment: Fragment): Buffer | undefined {
    const isRecent = (time = -Infinity): boolean => fragment.time - time <= MAX_AGE;
    if (isRecent(this.joined.get(key))) return undefined;
    let parts = this.waiting.get(key);
    if (!parts || !isRecent(parts[0]?.time) || parts.length === MAX_PARTS)
      this.waiting.set(key, (parts = []));
    if (parts.some(({ offset }) => offset === fragment.offset)) return undefined;
    parts.push({ ...fragment, data: Buffer.from(fragment.data) });
    parts.sort((one, other) => one.offset - other.offset);

    let size = 0;
    for (const { offset, data } of parts) size = offset === size ? size + data.length : NaN;
    if (Number.isNaN(size) || !parts.at(-1)?.isLast) return undefined;
    const whole = Buffer.concat(parts.splice(0).map(({ data }) => data));
    this.waiting.delete(key);
    this.joined.set(key, fragment.time);
    return whole;
  }

  giveUp(): void {
    this.waiting.clear();
  }
}
