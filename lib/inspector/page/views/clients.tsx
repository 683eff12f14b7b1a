import type { JSX } from 'preact';
import { useContext, useMemo, useState } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { ClientSummary, Rejection } from '../../schema.js';
import { Abilities } from '../data/abilities.js';
import { explain, request } from '../data/api.js';
import { go, packetsOf, type Place } from '../data/place.js';
import { usePoll } from '../data/use-poll.js';
import { clientName, count, sentence } from '../format.js';
import { Empty } from '../parts/empty.js';
import { TextField } from '../parts/field.js';
import { Table } from '../parts/table.js';
import { clientColumns } from './client-columns.js';
import { ClientPanel, type ClientRow, isClient } from './client-panel.js';

const REFRESH_PAUSE = 2000;

interface Body {
  readonly clients: ClientSummary[];
  readonly rejections: Rejection[];
}

function keyOf(row: ClientRow): string | number {
  return isClient(row) ? row.connection : `${hostAndPort(row)} ${row.closed.time}`;
}

/** The open ones as they came, and then the closed ones, newest first. */
function rowsOf({ clients, rejections }: Body, search: string): ClientRow[] {
  const matches = (row: ClientRow): boolean =>
    [hostAndPort(row), ...(isClient(row) ? [row.clientId, row.username] : [])].some((text) =>
      text?.toLowerCase().includes(search.toLowerCase()),
    );
  const closedAt = ({ closed }: ClientRow): number =>
    closed ? Date.parse(closed.time) : Number.MAX_SAFE_INTEGER;
  return [...clients, ...rejections].filter(matches).sort((one, other) => closedAt(other) - closedAt(one));
}

function showPackets(row: ClientRow): void {
  if (isClient(row)) go(packetsOf(row));
}

export function Clients({ place }: { place: Place }): JSX.Element {
  const { isLive } = useContext(Abilities);
  const [lastAction, setLastAction] = useState<{ text: string }>();
  const { body } = usePoll<Body>('clients', REFRESH_PAUSE, lastAction);
  const [selectedKey, setSelectedKey] = useState<string | number>();
  const rows = useMemo(() => (body ? rowsOf(body, place.search ?? '') : []), [body, place.search]);
  const selected = rows.find((row) => keyOf(row) === selectedKey);
  const closedCount = rows.filter(({ closed }) => closed).length;

  const select = (row?: ClientRow): void => {
    setSelectedKey(row && keyOf(row));
  };
  const disconnect = (client: ClientSummary): void => {
    void request(`clients/${client.connection}`, { method: 'DELETE' })
      .then(() => `disconnected ${clientName(client)}`, explain)
      .then((text) => {
        setLastAction({ text: sentence(text) });
      });
  };

  return (
    <>
      <div class="toolbar">
        <TextField place={place} name="search" label="Search" example="id, user or address" />
        <span role="status">{lastAction?.text}</span>
        <span class="spacer" />
        <span class="muted">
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
            columns={clientColumns(isLive ? disconnect : undefined)}
            rows={rows}
            keyOf={keyOf}
            classOf={({ closed }): string => (closed ? 'closed' : '')}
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
