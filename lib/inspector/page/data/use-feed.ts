import { createParser } from 'eventsource-parser';
import { useEffect, useState } from 'preact/hooks';
import type { ConnectionEvent, Forgotten, Lost, PacketSummary } from '../../schema.js';
import { hasStatus, request } from './api.js';
import { type Freshness, NO_ANSWER, PATIENCE, useReportFreshness } from './freshness.js';
import { repeat } from './repeat.js';

const MAX_ROWS = 5000;
/** The rate is limited because nobody can read faster, and each streamed packet costs the proxy some CPU time. */
const RATE = 1000;
const RECENT = 1000;
const RETRY_PAUSE = 1000;

/** A row that stands for packets that the stream dropped. Its id is negative, so it cannot clash with a packet's. */
interface Gap extends Lost {
  readonly id: number;
}

/** A row for a connection event. Its id is negative too. */
export type EventRow = ConnectionEvent & { readonly id: number };

export type FeedRow = PacketSummary | Gap | EventRow;

export interface Feed extends Freshness {
  /** The API query that the rows match. */
  readonly filters?: string;
  /** Identifies the stream that the rows came from. */
  readonly stream?: symbol;
  /** Undefined until the stream opens. */
  readonly rows?: readonly FeedRow[];
  /** The number of packets and events that have matched since the stream opened, including lost ones. */
  readonly total: number;
  /** Whether earlier packets matched, for which the list has no room. */
  readonly isShortened?: boolean;
  /** Set if earlier packets might have matched, but had left the history. */
  readonly forgotten?: Forgotten | undefined;
}

/** Reads the stream until it ends. It uses `fetch` because EventSource cannot send the token. */
async function follow(filters: string, signal: AbortSignal, show: (feed: Feed) => void): Promise<void> {
  // With a `from` filter, load as many earlier packets as the list can hold.
  const recent = new URLSearchParams(filters).has('from') ? MAX_ROWS : RECENT;
  const query = `rate=${RATE}&recent=${recent}&with=connections,subscriptions,omissions&${filters}`;
  const { body } = await request(`stream?${query}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  const stream = Symbol('stream');
  let rows: FeedRow[] = [];
  let total = 0;
  let isShortened = false;
  let forgotten: Forgotten | undefined;
  const parser = createParser({
    onEvent({ event, data }): void {
      if (event === 'shortened') isShortened = true;
      if (event === 'forgotten') forgotten = JSON.parse(data) as Forgotten;
      if (event !== 'packet' && event !== 'connection' && event !== 'lost') return;
      const parsed = JSON.parse(data) as PacketSummary | ConnectionEvent | Lost;
      total += 'count' in parsed ? parsed.count : 1;
      rows.push(event === 'packet' ? (parsed as PacketSummary) : { ...parsed, id: -total });
    },
  });
  for (
    let text: string | undefined = '';
    text !== undefined && !signal.aborted;
    text = (await reader?.read())?.value
  ) {
    parser.feed(text);
    isShortened ||= rows.length > MAX_ROWS;
    rows = rows.slice(-MAX_ROWS);
    show({ filters, stream, rows: [...rows], total, isShortened, forgotten, updatedAt: Date.now() });
  }
}

/** The rows were current until the first error, however long ago the last of them arrived. */
function withError(feed: Feed, error: unknown): Feed {
  return { ...feed, error, updatedAt: feed.error === undefined ? Date.now() : feed.updatedAt };
}

/** The recent and live packets that match the filters. A reconnect loads the list again. */
export function useFeed(filters: string): Feed {
  const [feed, setFeed] = useState<Feed>({ total: 0 });
  useEffect(
    () =>
      repeat(async (signal) => {
        // Until the stream opens, the list still has the rows of the previous filters.
        const overdue = setTimeout(() => {
          setFeed((last) => withError(last, NO_ANSWER));
        }, PATIENCE);
        try {
          await follow(filters, signal, (next) => {
            clearTimeout(overdue);
            setFeed(next);
          });
          return true;
        } catch (error) {
          // The old rows stay only if they match the filters that are shown.
          if (!signal.aborted)
            setFeed((last) =>
              last.filters === filters ? withError(last, error) : { filters, total: 0, error },
            );
          return !hasStatus(error, 400);
        } finally {
          clearTimeout(overdue);
        }
      }, RETRY_PAUSE),
    [filters],
  );
  useReportFreshness(feed);
  return feed;
}
