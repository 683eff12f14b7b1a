import { createParser } from 'eventsource-parser';
import { useEffect, useState } from 'preact/hooks';
import type { ConnectionEvent, Lost, PacketSummary } from '../../schema.js';
import { hasStatus, request } from './api.js';
import { repeat } from './repeat.js';

export const MAX_ROWS = 5000;
/** The rate is limited because nobody can read faster, and each streamed packet costs the proxy some CPU time. */
const STREAM_LIMITS = 'rate=1000&with=connections,subscriptions';
const RECENT = 1000;
const RETRY_PAUSE = 1000;

/** A row that stands for packets that the stream dropped. Its id is negative, so it cannot clash with a packet's. */
interface Gap extends Lost {
  readonly id: number;
}

/** A row for a connection event. Its id is negative too. */
export type EventRow = ConnectionEvent & { readonly id: number };

export type FeedRow = PacketSummary | Gap | EventRow;

export interface Feed {
  /** Undefined until the stream opens. */
  readonly rows?: readonly FeedRow[];
  /** The number of packets and events that have matched since the stream opened, including lost ones. */
  readonly total: number;
  readonly error?: unknown;
}

/** Reads the stream until it ends. It uses `fetch` because EventSource cannot send the token. */
async function follow(filters: string, signal: AbortSignal, show: (feed: Feed) => void): Promise<void> {
  // With a `from` filter, load as many earlier packets as the list can hold.
  const recent = new URLSearchParams(filters).has('from') ? MAX_ROWS : RECENT;
  const { body } = await request(`stream?${STREAM_LIMITS}&recent=${recent}&${filters}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rows: FeedRow[] = [];
  let total = 0;
  const parser = createParser({
    onEvent({ event, data }): void {
      if (event !== 'packet' && event !== 'connection' && event !== 'lost') return;
      const parsed = JSON.parse(data) as PacketSummary | ConnectionEvent | Lost;
      total += 'count' in parsed ? parsed.count : 1;
      rows.push(event === 'packet' ? (parsed as PacketSummary) : { ...parsed, id: -total });
    },
  });
  for (let text: string | undefined = ''; text !== undefined; text = (await reader?.read())?.value) {
    parser.feed(text);
    rows = rows.slice(-MAX_ROWS);
    show({ rows: [...rows], total });
  }
}

/** The recent and live packets that match the filters. A reconnect clears the list, as the proxy may have restarted. */
export function useFeed(filters: string): Feed {
  const [feed, setFeed] = useState<Feed>({ total: 0 });
  useEffect(
    () =>
      repeat(async (signal) => {
        try {
          await follow(filters, signal, setFeed);
          return true;
        } catch (error) {
          if (!signal.aborted) setFeed((last) => ({ ...last, error }));
          return !hasStatus(error, 400);
        }
      }, RETRY_PAUSE),
    [filters],
  );
  return feed;
}
