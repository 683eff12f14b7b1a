import type { JSX } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { OUTCOMES } from '../../../packet-names.js';
import { ApiError, download, explain } from '../data/api.js';
import { filtersOf, type Place } from '../data/place.js';
import { type Feed, type FeedRow, useFeed } from '../data/use-feed.js';
import { useShortcuts } from '../data/use-shortcuts.js';
import { count, sentence } from '../format.js';
import { Empty } from '../parts/empty.js';
import { ChoiceField, TextField } from '../parts/field.js';
import { Link } from '../parts/link.js';
import { Table } from '../parts/table.js';
import { TypeField } from '../parts/type-field.js';
import { PACKET_COLUMNS } from './packet-columns.js';
import { PacketPanel } from './packet-panel.js';

function Filters({ place }: { place: Place }): JSX.Element {
  return (
    <>
      <TextField place={place} name="q" label="Search" example="any text, payloads too" />
      <TextField place={place} name="client" label="Client" example="part of an id" />
      <TextField place={place} name="topic" label="Topic" example="a part, or sensors/+/temp" />
      <TypeField place={place} />
      <ChoiceField place={place} name="outcome" label="Outcome" choices={OUTCOMES} />
      {place.connection && <span class="flag">connection #{place.connection}</span>}
      {filtersOf(place) && <Link to={{}}>Clear</Link>}
    </>
  );
}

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
  const filters = filtersOf(place);
  const live = useFeed(filters);
  const [frozen, setFrozen] = useState<Feed>();
  const [selected, setSelected] = useState<FeedRow>();
  const [captureError, setCaptureError] = useState<unknown>();
  const { rows } = frozen ?? live;
  const error = live.error instanceof ApiError ? live.error : captureError;

  const pause = (): void => {
    setFrozen((already) => already ?? live);
  };
  const resume = (): void => {
    setFrozen(undefined);
  };
  const deselect = (): void => {
    setSelected(undefined);
  };
  const select = (row: FeedRow): void => {
    pause();
    setSelected(row);
  };
  const saveCapture = (): void => {
    download(`capture.pcapng?${filters}`, 'mproxy.pcapng').then(setCaptureError, setCaptureError);
  };
  useShortcuts({ p: frozen ? resume : pause });
  useLayoutEffect(resume, [filters]);

  return (
    <>
      <div class="toolbar">
        <Filters place={place} />
        <span class="spacer" />
        {frozen && <span class="muted">Paused, {count(Math.max(live.total - frozen.total, 0))} new</span>}
        <button class={frozen ? 'primary' : ''} title="Pause or resume (P)" onClick={frozen ? resume : pause}>
          {frozen ? 'Resume' : 'Pause'}
        </button>
        <button title="The recent packets that match, for Wireshark" onClick={saveCapture}>
          Save pcapng
        </button>
      </div>
      {error !== undefined && (
        <p class="banner" role="alert">
          {sentence(explain(error))}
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
            classOf={(row): string => ('count' in row ? 'gap' : 'event' in row ? 'event' : row.outcome)}
            selected={selected}
            onSelect={select}
            onLeaveTail={frozen ? undefined : pause}
          />
        )}
        {selected && 'type' in selected && <PacketPanel summary={selected} onClose={deselect} />}
      </div>
    </>
  );
}
