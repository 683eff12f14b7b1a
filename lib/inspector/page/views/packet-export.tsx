// Saves the packet list to a file, and says which matching packets the list leaves out.

import type { JSX } from 'preact';
import { useContext, useLayoutEffect } from 'preact/hooks';
import { isoTime } from '../../../support/times.js';
import { OLDEST_ID_HEADER } from '../../headers.js';
import { ApiError, download } from '../data/api.js';
import { Capabilities } from '../data/capabilities.js';
import { type Action, useAction } from '../data/use-action.js';
import type { Feed, FeedRow } from '../data/use-feed.js';
import { dateAndTime, plural } from '../format.js';
import { ActionButton } from '../components/action.js';
import { Notice } from '../components/notice.js';

const FORMATS = [
  // Excel needs the byte order mark to read a file as UTF-8.
  { name: 'CSV', route: 'packets.csv', file: 'mproxy.csv', prefix: '\ufeff', purpose: 'a spreadsheet' },
  { name: 'pcapng', route: 'capture.pcapng', file: 'mproxy.pcapng', prefix: '', purpose: 'Wireshark' },
] as const;

type Format = (typeof FORMATS)[number];

export interface Export {
  readonly action: Action;
  readonly saveListed: (format: Format) => void;
  readonly saveAll: (format: Format) => void;
}

/** A download changes nothing, so one that gets no answer has simply failed. */
function asRefusal(error: unknown): never {
  throw error instanceof ApiError ? error : new ApiError(503, 'the proxy is unreachable');
}

function packetIds(rows: readonly FeedRow[] = []): number[] {
  return rows.filter((row) => 'type' in row).map(({ id }) => id);
}

/** The number of matching packets in the list's gaps. */
function countSkipped(rows: readonly FeedRow[] = []): number {
  return rows.reduce((sum, row) => sum + ('count' in row ? row.count : 0), 0);
}

/** `feed` is what the list shows, and `live` the same unless the list is paused. */
export function useExport(feed: Feed, live: Feed): Export {
  const action = useAction();
  // A failure is about one filter and one connection to the proxy, and a change of either opens a new stream.
  useLayoutEffect(action.clear, [live.stream]);
  const save = ({ route, file, prefix }: Format, bounds: string, listed: readonly FeedRow[] = []): void => {
    action.run(`save ${file}`, async () => {
      const headers = await download(
        `${route}?with=subscriptions${bounds}&${feed.filters ?? ''}`,
        file,
        prefix,
      ).catch(asRefusal);
      const oldestId = Number(headers.get(OLDEST_ID_HEADER));
      const missing = packetIds(listed).filter((id) => id < oldestId).length;
      const parts = [
        `saved ${file}`,
        countSkipped(listed) > 0 && 'with any skipped packets that lie between the listed ones',
        missing > 0 && `without ${plural(missing, 'listed packet')} that the history no longer has`,
      ];
      return parts.filter(Boolean).join(', ');
    });
  };
  return {
    action,
    saveListed(format): void {
      const ids = packetIds(feed.rows);
      const first = feed.isShortened ? `&firstId=${ids[0] ?? 0}` : '';
      const last = feed === live ? '' : `&lastId=${ids.at(-1) ?? 0}`;
      save(format, first + last, feed.rows);
    },
    saveAll(format): void {
      save(format, '');
    },
  };
}

export function SaveButtons({ action, saveListed }: Export): JSX.Element {
  return (
    <>
      {FORMATS.map((format) => (
        <ActionButton
          key={format.name}
          class="folded"
          title={`The listed packets, for ${format.purpose}`}
          action={action}
          onClick={saveListed.bind(undefined, format)}
        >
          Save {format.name}
        </ActionButton>
      ))}
    </>
  );
}

export function OmittedPackets({ feed, action, saveAll }: Export & { feed: Feed }): JSX.Element | null {
  const { isLive, started } = useContext(Capabilities);
  const { isShortened, forgotten, filters, rows } = feed;
  const from = Date.parse(new URLSearchParams(filters).get('from') ?? '');
  const start = forgotten
    ? `Packets before ${dateAndTime(forgotten.before)} have left the history. A larger MPROXY_INSPECTOR_BUFFER keeps more.`
    : isLive &&
      from < started &&
      `The proxy started at ${dateAndTime(isoTime(started))}, and has no earlier packets.`;
  const skipped = countSkipped(rows);
  if (!isShortened && skipped === 0) return start ? <Notice>{start}</Notice> : null;
  return (
    <Notice>
      {isShortened &&
        `Only the last ${plural(packetIds(rows).length, 'matching packet')} are listed. For earlier ones, narrow the filter or set Until. `}
      {skipped > 0 && `The list skipped ${plural(skipped, 'packet')} that passed too quickly. `}
      {start}{' '}
      {FORMATS.map((format) => (
        <ActionButton key={format.name} action={action} onClick={saveAll.bind(undefined, format)}>
          Save all as {format.name}
        </ActionButton>
      ))}
    </Notice>
  );
}
