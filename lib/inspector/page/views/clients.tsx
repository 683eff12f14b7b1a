import type { JSX } from 'preact';
import { useContext, useMemo, useRef, useState } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { ClientList, ClientSummary, Omitted } from '../../schema.js';
import { Capabilities } from '../data/capabilities.js';
import { request } from '../data/api.js';
import { updateUrlState, navigate, linkToPackets, type UrlState } from '../data/url-state.js';
import { sorted } from '../data/sorting.js';
import { useAction } from '../data/use-action.js';
import { usePoll } from '../data/use-poll.js';
import { byteSize, connectionName, count, plural } from '../format.js';
import { ActionStatus } from '../components/action.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Notice } from '../components/notice.js';
import { Table } from '../components/table.js';
import { actionColumn, CLIENT_COLUMNS, noteOn, stateOf } from './client-columns.js';
import { ClientPanel, type ClientRow, isClient } from './client-panel.js';
import { DisconnectDialog } from './disconnect-dialog.js';

const REFRESH_PAUSE = 2000;

function keyOf(row: ClientRow): string {
  return isClient(row) ? String(row.connection) : `${hostAndPort(row)} ${row.closed.time}`;
}

/** The default order is open connections, oldest first, and then closed ones, newest first. */
function rowsOf({ clients, rejections }: ClientList, { search = '', sort }: UrlState): ClientRow[] {
  const matches = (row: ClientRow): boolean =>
    [hostAndPort(row), ...(isClient(row) ? [row.clientId, row.username, ...(row.roles ?? [])] : [])].some(
      (text) => text?.toLowerCase().includes(search.trim().toLowerCase()),
    );
  const closedAt = ({ closed }: ClientRow): number =>
    closed ? Date.parse(closed.time) : Number.MAX_SAFE_INTEGER;
  const rows = [...clients, ...rejections].filter(matches).sort((a, b) => closedAt(b) - closedAt(a));
  return sorted(rows, CLIENT_COLUMNS, sort) ?? rows;
}

function describeOmitted({ connections, bytes }: Omitted, isSummed: boolean): string {
  const omitted = `${plural(connections, 'closed connection')}, with ${byteSize(bytes)} of traffic`;
  return isSummed
    ? `The sums leave out ${omitted}. They belonged to the ids with the least traffic.`
    : `The list leaves out the oldest ${omitted}. Sum by id counts them.`;
}

function showPackets(row: ClientRow): void {
  if (isClient(row)) navigate(linkToPackets(row));
}

export function Clients({ urlState }: { urlState: UrlState }): JSX.Element {
  const { isLive } = useContext(Capabilities);
  const action = useAction();
  const [toConfirm, setToConfirm] = useState<ClientSummary>();
  const { body } = usePoll<ClientList>(
    urlState.merge ? 'clients?sum=id' : 'clients',
    REFRESH_PAUSE,
    action.statuses,
  );
  const rows = useMemo(() => (body ? rowsOf(body, urlState) : []), [body, urlState.search, urlState.sort]);
  const isSelected = (row: ClientRow): boolean => keyOf(row) === urlState.selected;
  const listed = rows.find(isSelected) ?? body?.clients.find(isSelected);
  // The panel outlives its row, which leaves the list when many others close or, with Sum by id, when it reconnects.
  const lastSelected = useRef<ClientRow | undefined>(undefined);
  const selected = [listed, lastSelected.current].find((row) => row && isSelected(row));
  lastSelected.current = selected;
  const isUnlisted = body && urlState.selected !== undefined && !listed;
  const closedCount = rows.filter(({ closed }) => closed).length;

  const select = (row?: ClientRow): void => {
    updateUrlState({ selected: row && keyOf(row) });
  };
  const disconnect = (client: ClientSummary): void => {
    action.run(`disconnect ${connectionName(client)}`, async () => {
      await request(`clients/${client.connection}`, { method: 'DELETE' });
      return `disconnected ${connectionName(client)}`;
    });
  };
  const columns = isLive ? [...CLIENT_COLUMNS, actionColumn(setToConfirm)] : CLIENT_COLUMNS;

  return (
    <>
      <div class="toolbar">
        <TextField urlState={urlState} name="search" label="Search" example="id, user, role or address" />
        <button
          aria-pressed={Boolean(urlState.merge)}
          title="One row for each client id, with the counts of all its connections"
          onClick={updateUrlState.bind(undefined, { merge: urlState.merge ? '' : 'id' })}
        >
          Sum by id
        </button>
        <span class="spacer" />
        <span class="muted aside">
          {count(rows.length - closedCount)} open, {count(closedCount)} recently closed
        </span>
      </div>
      {body?.omitted && <Notice>{describeOmitted(body.omitted, Boolean(urlState.merge))}</Notice>}
      {body?.rejectionsShortened && (
        <Notice>
          Of the connections that ended before CONNECT, only the last {count(body.rejections.length)} are
          listed.
        </Notice>
      )}
      {isUnlisted && <Notice>The selected connection is no longer in this list.</Notice>}
      <ActionStatus action={action} />
      {toConfirm && (
        <DisconnectDialog
          client={toConfirm}
          onConfirm={disconnect}
          onClose={setToConfirm.bind(undefined, undefined)}
        />
      )}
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
