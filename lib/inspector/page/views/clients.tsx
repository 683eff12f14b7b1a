import type { JSX } from 'preact';
import { useContext, useMemo, useState } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { ClientSummary, Counts, Rejection } from '../../schema.js';
import { Abilities } from '../data/capabilities.js';
import { explain, request } from '../data/api.js';
import { amend, go, packetsOf, type Place } from '../data/url-state.js';
import { sorted } from '../data/sorting.js';
import { usePoll } from '../data/use-poll.js';
import { clientName, count, sentence } from '../format.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Table } from '../components/table.js';
import { actionColumn, CLIENT_COLUMNS, noteOn, stateOf } from './client-columns.js';
import { ClientPanel, type ClientRow, isClient } from './client-panel.js';

const REFRESH_PAUSE = 2000;

interface Body {
  readonly clients: ClientSummary[];
  readonly rejections: Rejection[];
}

function keyOf(row: ClientRow): string {
  return isClient(row) ? String(row.connection) : `${hostAndPort(row)} ${row.closed.time}`;
}

function sum(one: Counts, other: Counts): Counts {
  return {
    packets: one.packets + other.packets,
    messages: one.messages + other.messages,
    bytes: one.bytes + other.bytes,
  };
}

/** Each id's last connection, with the counts of all: a device that connects for each message shows what it costs. */
function merged(clients: readonly ClientSummary[]): ClientSummary[] {
  const byId = new Map<string | number, ClientSummary>();
  const inOrder = clients.toSorted(
    (one, other) => Number(!one.closed) - Number(!other.closed) || one.connection - other.connection,
  );
  for (const client of inOrder) {
    const key = client.clientId || client.connection;
    const earlier = byId.get(key);
    const counts = earlier && {
      uplink: sum(earlier.uplink, client.uplink),
      downlink: sum(earlier.downlink, client.downlink),
      denials: earlier.denials + client.denials,
    };
    byId.set(key, { ...client, ...counts });
  }
  return [...byId.values()];
}

/** Unless they are sorted, the open ones as they came, and then the closed ones, newest first. */
function rowsOf({ clients, rejections }: Body, { search = '', merge, sort }: Place): ClientRow[] {
  const matches = (row: ClientRow): boolean =>
    [hostAndPort(row), ...(isClient(row) ? [row.clientId, row.username] : [])].some((text) =>
      text?.toLowerCase().includes(search.toLowerCase()),
    );
  const closedAt = ({ closed }: ClientRow): number =>
    closed ? Date.parse(closed.time) : Number.MAX_SAFE_INTEGER;
  const rows = [...(merge ? merged(clients) : clients), ...rejections]
    .filter(matches)
    .sort((one, other) => closedAt(other) - closedAt(one));
  return sorted(rows, CLIENT_COLUMNS, sort) ?? rows;
}

function showPackets(row: ClientRow): void {
  if (isClient(row)) go(packetsOf(row));
}

export function Clients({ place }: { place: Place }): JSX.Element {
  const { isLive } = useContext(Abilities);
  const [lastAction, setLastAction] = useState<{ text: string }>();
  const { body } = usePoll<Body>('clients', REFRESH_PAUSE, lastAction);
  const rows = useMemo(
    () => (body ? rowsOf(body, place) : []),
    [body, place.search, place.merge, place.sort],
  );
  const selected = rows.find((row) => keyOf(row) === place.selected);
  const closedCount = rows.filter(({ closed }) => closed).length;

  const select = (row?: ClientRow): void => {
    amend({ selected: row && keyOf(row) });
  };
  const disconnect = (client: ClientSummary): void => {
    void request(`clients/${client.connection}`, { method: 'DELETE' })
      .then(() => `disconnected ${clientName(client)}`, explain)
      .then((text) => {
        setLastAction({ text: sentence(text) });
      });
  };
  // Sorted rows trade places under the pointer, so then only the panel disconnects.
  const columns = isLive && !place.sort ? [...CLIENT_COLUMNS, actionColumn(disconnect)] : CLIENT_COLUMNS;

  return (
    <>
      <div class="toolbar">
        <TextField place={place} name="search" label="Search" example="id, user or address" />
        <button
          aria-pressed={Boolean(place.merge)}
          title="One row for each client id, with the counts of all its connections that are listed"
          onClick={amend.bind(undefined, { merge: place.merge ? '' : 'id' })}
        >
          Sum by id
        </button>
        <span role="status">{lastAction?.text}</span>
        <span class="spacer" />
        <span class="muted aside">
          {count(rows.length - closedCount)} open, {count(closedCount)} recently closed
        </span>
      </div>
      <div class="split">
        {body && rows.length === 0 && (
          <Empty title={place.search ? 'No client matches' : 'No client has connected yet'}>
            <p>
              Open connections are listed here, and below them the closed ones, with who closed each and why.
            </p>
          </Empty>
        )}
        {rows.length > 0 && (
          <Table
            label="Clients"
            columns={columns}
            rows={rows}
            keyOf={keyOf}
            classOf={stateOf}
            noteOf={noteOn}
            sort={place.sort}
            onSort={(sort): void => {
              amend({ sort });
            }}
            selected={selected}
            onSelect={select}
            keys={{ Enter: showPackets }}
          />
        )}
        {selected && (
          <ClientPanel
            row={selected}
            onDisconnect={disconnect}
            onClose={(): void => {
              select();
            }}
          />
        )}
      </div>
    </>
  );
}
