import type { ComponentChildren, JSX } from 'preact';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { ClientSummary } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { closeGist, ENDING_SIGNS, endingOf } from '../data/close-reasons.js';
import { packetsOf } from '../data/url-state.js';
import { byteSize, clientName, count } from '../format.js';
import { Age } from '../components/age.js';
import { Link } from '../components/link.js';
import type { Column } from '../components/table.js';
import { type ClientRow, isClient } from './client-panel.js';

const STATUS_ORDER = ['failed', 'lost', 'closed', 'connecting', 'connected'];

function ofClients<Value>(read: (client: ClientSummary) => Value): (row: ClientRow) => Value | undefined {
  return (row): Value | undefined => (isClient(row) ? read(row) : undefined);
}

export function stateOf(row: ClientRow): string {
  return row.closed ? endingOf(row.closed) : (row as ClientSummary).state;
}

function name(row: ClientRow): JSX.Element {
  return (
    <>
      <span class={`dot ${stateOf(row)}`} />
      {isClient(row) ? (
        <Link to={packetsOf(row)} tabIndex={-1} title="Show its packets">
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
      {ENDING_SIGNS[endingOf(row.closed)]} {stateOf(row)} <Age time={row.closed.time} /> ago
    </>
  );
}

/** Why it ended, unless it simply said goodbye. */
export function noteOn({ closed }: ClientRow): string | undefined {
  if (!closed || (closed.by === 'client' && endingOf(closed) === 'closed')) return undefined;
  return printable(closeGist(closed));
}

function amount(
  name: string,
  title: string,
  width: string,
  read: (client: ClientSummary) => number,
  show: (value: number) => ComponentChildren = count,
): Column<ClientRow> {
  return {
    name,
    title,
    class: width,
    isAmount: true,
    sortBy: ofClients(read),
    cell: ofClients((client) => show(read(client))),
  };
}

function text(
  name: string,
  title: string,
  width: string,
  read: (row: ClientRow) => string | undefined,
): Column<ClientRow> {
  return { name, title, class: width, sortBy: read, cell: (row): string => printable(read(row) ?? '') };
}

export const CLIENT_COLUMNS: readonly Column<ClientRow>[] = [
  { name: 'client', title: 'Client', sortBy: ofClients(({ clientId }) => clientId), cell: name },
  text(
    'user',
    'User',
    'wide',
    ofClients(({ username }) => username),
  ),
  text('address', 'Address', 'extra muted', hostAndPort),
  text('via', 'Via', 'extra', ({ transport }) => transport),
  text(
    'version',
    'MQTT',
    'extra',
    ofClients(({ protocolVersion }) => VERSION_NAMES[protocolVersion]),
  ),
  amount(
    'keepalive',
    'Keep-alive',
    'extra',
    ({ keepalive }) => keepalive,
    (seconds) => (seconds ? `${seconds} s` : 'off'),
  ),
  amount('subs', 'Subs', 'extra', ({ subscriptions }) => subscriptions.length),
  amount('sent', 'Sent', 'wide', ({ uplink }) => uplink.messages),
  amount('received', 'Received', 'wide', ({ downlink }) => downlink.messages),
  amount('up', 'Bytes up', 'spare', ({ uplink }) => uplink.bytes, byteSize),
  amount('down', 'Bytes down', 'spare', ({ downlink }) => downlink.bytes, byteSize),
  amount('bytes', 'Bytes', '', ({ uplink, downlink }) => uplink.bytes + downlink.bytes, byteSize),
  amount(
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
    <button
      class="danger"
      tabIndex={-1}
      onClick={(event): void => {
        event.stopPropagation();
        onDisconnect(client);
      }}
    >
      Disconnect
    </button>
  );
  return {
    name: 'action',
    title: 'Action',
    class: 'extra',
    cell: ofClients((client) => !client.closed && button(client)),
  };
}
