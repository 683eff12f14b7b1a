import type { JSX } from 'preact';
import { useContext, useMemo, useState } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { ClientSummary, Counts, Rejection } from '../../schema.js';
import { Capabilities } from '../data/capabilities.js';
import { errorMessage, request } from '../data/api.js';
import { updateUrlState, navigate, linkToPackets, type UrlState } from '../data/url-state.js';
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

function sum(a: Counts, b: Counts): Counts {
  return {
    packets: a.packets + b.packets,
    messages: a.messages + b.messages,
    bytes: a.bytes + b.bytes,
  };
}

/**
 * One row per client id: its latest connection, with the counts of all its connections added up. This shows the
 * total traffic of a device that reconnects for each message.
 */
function mergeByClientId(clients: readonly ClientSummary[]): ClientSummary[] {
  const byId = new Map<string | number, ClientSummary>();
  const inOrder = clients.toSorted(
    (a, b) => Number(!a.closed) - Number(!b.closed) || a.connection - b.connection,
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

/** The default order is open connections, oldest first, and then closed ones, newest first. */
function rowsOf({ clients, rejections }: Body, { search = '', merge, sort }: UrlState): ClientRow[] {
  const matches = (row: ClientRow): boolean =>
    [hostAndPort(row), ...(isClient(row) ? [row.clientId, row.username] : [])].some((text) =>
      text?.toLowerCase().includes(search.toLowerCase()),
    );
  const closedAt = ({ closed }: ClientRow): number =>
    closed ? Date.parse(closed.time) : Number.MAX_SAFE_INTEGER;
  const rows = [...(merge ? mergeByClientId(clients) : clients), ...rejections]
    .filter(matches)
    .sort((a, b) => closedAt(b) - closedAt(a));
  return sorted(rows, CLIENT_COLUMNS, sort) ?? rows;
}

function showPackets(row: ClientRow): void {
  if (isClient(row)) navigate(linkToPackets(row));
}

export function Clients({ urlState }: { urlState: UrlState }): JSX.Element {
  const { isLive } = useContext(Capabilities);
  const [lastAction, setLastAction] = useState<{ text: string }>();
  const { body } = usePoll<Body>('clients', REFRESH_PAUSE, lastAction);
  const rows = useMemo(
    () => (body ? rowsOf(body, urlState) : []),
    [body, urlState.search, urlState.merge, urlState.sort],
  );
  const selected = rows.find((row) => keyOf(row) === urlState.selected);
  const closedCount = rows.filter(({ closed }) => closed).length;

  const select = (row?: ClientRow): void => {
    updateUrlState({ selected: row && keyOf(row) });
  };
  const disconnect = (client: ClientSummary): void => {
    void request(`clients/${client.connection}`, { method: 'DELETE' })
      .then(() => `disconnected ${clientName(client)}`, errorMessage)
      .then((text) => {
        setLastAction({ text: sentence(text) });
      });
  };
  // Sorted rows can move under the pointer, so a click could disconnect the wrong client. Only the panel has the
  // button then.
  const columns = isLive && !urlState.sort ? [...CLIENT_COLUMNS, actionColumn(disconnect)] : CLIENT_COLUMNS;

  return (
    <>
      <div class="toolbar">
        <TextField urlState={urlState} name="search" label="Search" example="id, user or address" />
        <button
          aria-pressed={Boolean(urlState.merge)}
          title="One row for each client id, with the counts of all its connections that are listed"
          onClick={updateUrlState.bind(undefined, { merge: urlState.merge ? '' : 'id' })}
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
          <Empty title={urlState.search ? 'No client matches' : 'No client has connected yet'}>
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
            sort={urlState.sort}
            onSort={(sort): void => {
              updateUrlState({ sort });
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
