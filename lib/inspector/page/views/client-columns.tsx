import type { ComponentChildren, JSX } from 'preact';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { ClientSummary } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { describeClose, CLOSE_SYMBOLS, closeStatusOf } from '../data/close-reasons.js';
import { linkToPackets } from '../data/url-state.js';
import { byteSize, clientName, count } from '../format.js';
import { ActionButton } from '../components/action.js';
import { Age } from '../components/age.js';
import { Link } from '../components/link.js';
import type { Column } from '../components/table.js';
import { type ClientRow, isClient } from './client-panel.js';

const STATUS_ORDER = ['failed', 'lost', 'closed', 'connecting', 'connected'];

/** Wraps `read` to return undefined for a connection that ended before its CONNECT. */
function forClientsOnly<Value>(
  read: (client: ClientSummary) => Value,
): (row: ClientRow) => Value | undefined {
  return (row): Value | undefined => (isClient(row) ? read(row) : undefined);
}

export function stateOf(row: ClientRow): string {
  return row.closed ? closeStatusOf(row.closed) : (row as ClientSummary).state;
}

function name(row: ClientRow): JSX.Element {
  return (
    <>
      <span class={`dot ${stateOf(row)}`} />
      {isClient(row) ? (
        <Link to={linkToPackets(row)} tabIndex={-1} title="Show its packets">
          {clientName(row)}
        </Link>
      ) : (
        '(no CONNECT)'
      )}
    </>
  );
}

function status(row: ClientRow): JSX.Element {
  if (!row.closed)
    return (
      <>
        {stateOf(row)} for <Age time={(row as ClientSummary).since} />
      </>
    );
  return (
    <>
      {CLOSE_SYMBOLS[closeStatusOf(row.closed)]} {stateOf(row)} <Age time={row.closed.time} /> ago
    </>
  );
}

/** The note under a closed connection's row: why it ended, unless the client disconnected normally. */
export function noteOn(row: ClientRow): string | undefined {
  const { closed } = row;
  if (!closed || (closed.by === 'client' && closeStatusOf(closed) === 'closed')) return undefined;
  return printable(describeClose(closed, isClient(row) ? row.finding : undefined));
}

function numberColumn(
  name: string,
  title: string,
  className: string,
  read: (client: ClientSummary) => number,
  show: (value: number) => ComponentChildren = count,
): Column<ClientRow> {
  return {
    name,
    title,
    class: className,
    isAmount: true,
    sortBy: forClientsOnly(read),
    cell: forClientsOnly((client) => show(read(client))),
  };
}

function textColumn(
  name: string,
  title: string,
  className: string,
  read: (row: ClientRow) => string | undefined,
): Column<ClientRow> {
  return { name, title, class: className, sortBy: read, cell: (row): string => printable(read(row) ?? '') };
}

export const CLIENT_COLUMNS: readonly Column<ClientRow>[] = [
  { name: 'client', title: 'Client', sortBy: forClientsOnly(({ clientId }) => clientId), cell: name },
  textColumn(
    'user',
    'User',
    'wide',
    forClientsOnly(({ username }) => username),
  ),
  textColumn('address', 'Address', 'extra muted', hostAndPort),
  textColumn('via', 'Via', 'extra', ({ transport }) => transport),
  textColumn(
    'version',
    'MQTT',
    'extra',
    forClientsOnly(({ protocolVersion }) => VERSION_NAMES[protocolVersion]),
  ),
  numberColumn(
    'keepalive',
    'Keep-alive',
    'extra',
    ({ keepalive }) => keepalive,
    (seconds) => (seconds ? `${seconds} s` : 'off'),
  ),
  numberColumn('subs', 'Subs', 'extra', ({ subscriptions }) => subscriptions.length),
  numberColumn('sent', 'Sent', 'wide', ({ uplink }) => uplink.messages),
  numberColumn('received', 'Received', 'wide', ({ downlink }) => downlink.messages),
  numberColumn('up', 'Bytes up', 'spare', ({ uplink }) => uplink.bytes, byteSize),
  numberColumn('down', 'Bytes down', 'spare', ({ downlink }) => downlink.bytes, byteSize),
  numberColumn('bytes', 'Bytes', '', ({ uplink, downlink }) => uplink.bytes + downlink.bytes, byteSize),
  numberColumn(
    'denials',
    'Denied',
    'wide bad',
    ({ denials }) => denials,
    (denials) => denials > 0 && count(denials),
  ),
  {
    name: 'status',
    title: 'Status',
    class: 'muted',
    sortBy: (row): number => STATUS_ORDER.indexOf(stateOf(row)),
    cell: status,
  },
];

export function actionColumn(onDisconnect: (client: ClientSummary) => void): Column<ClientRow> {
  const button = (client: ClientSummary): JSX.Element => (
    <ActionButton class="danger" tabIndex={-1} onClick={onDisconnect.bind(undefined, client)}>
      Disconnect
    </ActionButton>
  );
  return {
    name: 'action',
    title: 'Action',
    class: 'extra',
    cell: forClientsOnly((client) => !client.closed && button(client)),
  };
}
