import type { JSX } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { hasStatus } from '../data/api.js';
import { useHold } from '../data/freshness.js';
import { filterQueryOf, type UrlState } from '../data/url-state.js';
import { type Feed, type FeedRow, useFeed } from '../data/use-feed.js';
import { useSelection } from '../data/use-selection.js';
import { useShortcuts } from '../data/use-shortcuts.js';
import { count, sentence } from '../format.js';
import { ActionStatus } from '../components/action.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Table } from '../components/table.js';
import { EventPanel } from './client-panel.js';
import { classOfRow, noteOn, PACKET_COLUMNS } from './packet-columns.js';
import { OmittedPackets, SaveButtons, useExport } from './packet-export.js';
import { Filters, countFoldedFilters, HideAcks, toggleAcks } from './packet-filters.js';
import { PacketPanel } from './packet-panel.js';

/** New packets can be counted only while the stream that was paused goes on. */
function describePause(frozen: Feed, live: Feed): string {
  const isCounting = live.stream === frozen.stream && live.error === undefined;
  return isCounting ? `Paused, ${count(live.total - frozen.total)} new` : 'Paused';
}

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
  const filters = filterQueryOf(urlState);
  const live = useFeed(filters);
  const [paused, setFrozen] = useState<Feed>();
  const [isUnfolded, setUnfolded] = useState(false);
  const frozen = paused?.filters === filters ? paused : undefined;
  const feed = frozen ?? live;
  const { rows } = feed;
  const saving = useExport(feed, live);
  useHold(frozen !== undefined);

  const pause = (): void => {
    setFrozen(feed);
  };
  const resume = (): void => {
    setFrozen(undefined);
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
        {frozen && <span class="muted aside">{describePause(frozen, live)}</span>}
        <button class={frozen ? 'primary' : ''} title="Pause or resume (P)" onClick={frozen ? resume : pause}>
          {frozen ? 'Resume' : 'Pause'}
        </button>
        <SaveButtons {...saving} />
        <Filters urlState={urlState} />
      </div>
      {hasStatus(live.error, 400) && (
        <p class="banner" role="alert">
          {sentence(live.error.message)}
        </p>
      )}
      <OmittedPackets feed={feed} {...saving} />
      <ActionStatus action={saving.action} />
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
