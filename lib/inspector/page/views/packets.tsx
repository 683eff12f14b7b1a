import type { JSX } from 'preact';
import { useContext, useLayoutEffect, useMemo, useState } from 'preact/hooks';
import { Capabilities } from '../data/capabilities.js';
import { ApiError, download, errorMessage } from '../data/api.js';
import { filterQueryOf, type UrlState } from '../data/url-state.js';
import { type Feed, type FeedRow, MAX_ROWS, useFeed } from '../data/use-feed.js';
import { useSelection } from '../data/use-selection.js';
import { useShortcuts } from '../data/use-shortcuts.js';
import { count, sentence } from '../format.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Table } from '../components/table.js';
import { EventPanel } from './client-panel.js';
import { classOfRow, noteOn, PACKET_COLUMNS } from './packet-columns.js';
import { Filters, countFoldedFilters, HideAcks, toggleAcks } from './packet-filters.js';
import { PacketPanel } from './packet-panel.js';

/** Excel needs this to read a file as UTF-8. */
const BYTE_ORDER_MARK = '\ufeff';

function NoPackets({ isFiltered }: { isFiltered: boolean }): JSX.Element {
  return isFiltered ? (
    <Empty title="No packet matches yet">
      <p>
        New ones appear as they pass. Part of a name is enough; use quotes for an exact match. A topic also
        takes <code>+</code> and <code>#</code>.
      </p>
    </Empty>
  ) : (
    <Empty title="Waiting for the first packet">
      <p>Point a client at the proxy instead of the broker, and its packets appear here.</p>
    </Empty>
  );
}

export function Packets({ urlState }: { urlState: UrlState }): JSX.Element {
  const { span } = useContext(Capabilities);
  // Resolve the filters only when they are edited. Otherwise a time such as "05:00" could move to another day while
  // in view.
  const filterKey = JSON.stringify({ ...urlState, packet: undefined, at: undefined });
  const filters = useMemo(() => filterQueryOf(urlState, span), [filterKey, span]);
  const live = useFeed(filters);
  const [frozen, setFrozen] = useState<Feed>();
  const [isUnfolded, setUnfolded] = useState(false);
  const [saveError, setSaveError] = useState<unknown>();
  const { rows } = frozen ?? live;
  const error = live.error instanceof ApiError ? live.error : saveError;

  const pause = (): void => {
    setFrozen((already) => already ?? live);
  };
  const resume = (): void => {
    setFrozen(undefined);
  };
  const save = (path: string, fileName: string, prefix?: string) => (): void => {
    download(`${path}?${filters}`, fileName, prefix).then(setSaveError, setSaveError);
  };
  useShortcuts({ p: frozen ? resume : pause, a: toggleAcks.bind(undefined, urlState) });
  useLayoutEffect(resume, [filters]);
  const { packet, row: selected, select } = useSelection(urlState, rows, pause);
  const deselect = (): void => {
    select();
  };
  const pauseAt = (row: FeedRow): void => {
    pause();
    select(row);
  };

  return (
    <>
      <div class={`toolbar ${isUnfolded ? 'unfolded' : ''}`}>
        <TextField urlState={urlState} name="q" label="Search" example="any text, payloads too" />
        <HideAcks urlState={urlState} />
        <button
          class="unfold"
          aria-expanded={isUnfolded}
          aria-controls="filters"
          onClick={setUnfolded.bind(undefined, !isUnfolded)}
        >
          Filters{' '}
          {countFoldedFilters(urlState) > 0 && <span class="badge">{countFoldedFilters(urlState)}</span>}
        </button>
        <span class="spacer" />
        {frozen && (
          <span class="muted aside">Paused, {count(Math.max(live.total - frozen.total, 0))} new</span>
        )}
        <button class={frozen ? 'primary' : ''} title="Pause or resume (P)" onClick={frozen ? resume : pause}>
          {frozen ? 'Resume' : 'Pause'}
        </button>
        <button
          class="folded"
          title="All matching packets in the history, with their payloads, for a spreadsheet"
          onClick={save('packets.csv', 'mproxy.csv', BYTE_ORDER_MARK)}
        >
          Save CSV
        </button>
        <button
          class="folded"
          title="All matching packets in the history, for Wireshark"
          onClick={save('capture.pcapng', 'mproxy.pcapng')}
        >
          Save pcapng
        </button>
        <Filters urlState={urlState} />
      </div>
      {error !== undefined && (
        <p class="banner" role="alert">
          {sentence(errorMessage(error))}
        </p>
      )}
      {urlState.from && rows?.length === MAX_ROWS && (
        <p class="banner">
          The list holds only the last {count(MAX_ROWS)} matching packets. Narrow the filter, or save them all
          to a file.
        </p>
      )}
      <div class="split">
        {rows?.length === 0 && <NoPackets isFiltered={filters !== ''} />}
        {rows && rows.length > 0 && (
          <Table
            label="Packets"
            columns={PACKET_COLUMNS}
            rows={rows}
            keyOf={({ id }): number => id}
            classOf={classOfRow}
            noteOf={noteOn}
            selected={selected}
            onSelect={pauseAt}
            onLeaveTail={frozen ? undefined : pause}
          />
        )}
        {selected && 'event' in selected && <EventPanel event={selected} onClose={deselect} />}
        {packet && (
          <PacketPanel
            wanted={packet}
            summary={selected && 'type' in selected ? selected : undefined}
            onClose={deselect}
          />
        )}
      </div>
    </>
  );
}
