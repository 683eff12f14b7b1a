import type { JSX } from 'preact';
import { useContext, useLayoutEffect, useMemo, useState } from 'preact/hooks';
import { Abilities } from '../data/capabilities.js';
import { ApiError, download, explain } from '../data/api.js';
import { filtersOf, type Place } from '../data/url-state.js';
import { type Feed, type FeedRow, MAX_ROWS, useFeed } from '../data/use-feed.js';
import { useSelection } from '../data/use-selection.js';
import { useShortcuts } from '../data/use-shortcuts.js';
import { count, sentence } from '../format.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Table } from '../components/table.js';
import { EventPanel } from './client-panel.js';
import { classOfRow, noteOn, PACKET_COLUMNS } from './packet-columns.js';
import { Filters, foldedFilters, HideAcks, toggleAcks } from './packet-filters.js';
import { PacketPanel } from './packet-panel.js';

/** Without it, Excel does not read a file as UTF-8. */
const BYTE_ORDER_MARK = '\ufeff';

function NoPackets({ isFiltered }: { isFiltered: boolean }): JSX.Element {
  return isFiltered ? (
    <Empty title="No packet matches yet">
      <p>
        New ones appear as they pass. Part of a name is enough; in quotes it must match whole. A topic also
        takes <code>+</code> and <code>#</code>.
      </p>
    </Empty>
  ) : (
    <Empty title="Waiting for the first packet">
      <p>Point a client at the proxy instead of the broker, and its packets appear here.</p>
    </Empty>
  );
}

export function Packets({ place }: { place: Place }): JSX.Element {
  const { span } = useContext(Abilities);
  // Once for each edit, or "05:00" would move to another day while it is being looked at.
  const typed = JSON.stringify({ ...place, packet: undefined, at: undefined });
  const filters = useMemo(() => filtersOf(place, span), [typed, span]);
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
  const save = (path: string, fileName: string, lead?: string) => (): void => {
    download(`${path}?${filters}`, fileName, lead).then(setSaveError, setSaveError);
  };
  useShortcuts({ p: frozen ? resume : pause, a: toggleAcks.bind(undefined, place) });
  useLayoutEffect(resume, [filters]);
  const { packet, row: selected, select } = useSelection(place, rows, pause);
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
        <TextField place={place} name="q" label="Search" example="any text, payloads too" />
        <HideAcks place={place} />
        <button
          class="unfold"
          aria-expanded={isUnfolded}
          aria-controls="filters"
          onClick={setUnfolded.bind(undefined, !isUnfolded)}
        >
          Filters {foldedFilters(place) > 0 && <span class="badge">{foldedFilters(place)}</span>}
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
          title="All that match in the history, with their payloads, for a spreadsheet"
          onClick={save('packets.csv', 'mproxy.csv', BYTE_ORDER_MARK)}
        >
          Save CSV
        </button>
        <button
          class="folded"
          title="All that match in the history, for Wireshark"
          onClick={save('capture.pcapng', 'mproxy.pcapng')}
        >
          Save pcapng
        </button>
        <Filters place={place} />
      </div>
      {error !== undefined && (
        <p class="banner" role="alert">
          {sentence(explain(error))}
        </p>
      )}
      {place.from && rows?.length === MAX_ROWS && (
        <p class="banner">
          The list holds only the last {count(MAX_ROWS)} that match. Filter for fewer, or save them all.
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
