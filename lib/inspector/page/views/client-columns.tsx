import type { ComponentChildren, JSX } from 'preact';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { ClientSummary } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { packetsOf } from '../data/place.js';
import { age, clientName, count } from '../format.js';
import { Link } from '../parts/link.js';
import type { Column } from '../parts/table.js';
import { type ClientRow, isClient } from './client-panel.js';

function ofClients(
  cell: (client: ClientSummary) => ComponentChildren,
): (row: ClientRow) => ComponentChildren {
  return (row): ComponentChildren => (isClient(row) ? cell(row) : undefined);
}

function name(row: ClientRow): JSX.Element {
  return (
    <>
      <span class={`dot ${isClient(row) ? row.state : 'closed'}`} />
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

function status(row: ClientRow): ComponentChildren {
  if (row.closed) {
    const { time, by, message } = row.closed;
    return `${age(time)} ago${message.startsWith(`the ${by}`) ? '' : `, by the ${by}`}: ${printable(message)}`;
  }
  return isClient(row) && `${row.state} for ${age(row.since)}`;
}

export function clientColumns(onDisconnect?: (client: ClientSummary) => void): Column<ClientRow>[] {
  const disconnectButton = (client: ClientSummary): JSX.Element => (
    <button
      class="danger"
      tabIndex={-1}
      onClick={(event): void => {
        event.stopPropagation();
        onDisconnect?.(client);
      }}
    >
      Disconnect
    </button>
  );
  return [
    { title: 'Client', class: 'client', cell: name },
    { title: 'User', class: 'user', cell: ofClients(({ username = '' }) => printable(username)) },
    { title: 'Address', class: 'address extra muted', cell: hostAndPort },
    { title: 'Via', class: 'via extra', cell: ({ transport }): string => transport },
    {
      title: 'MQTT',
      class: 'version extra',
      cell: ofClients((client) => VERSION_NAMES[client.protocolVersion]),
    },
    {
      title: 'Keep-alive',
      class: 'keepalive extra number',
      cell: ofClients(({ keepalive }) => (keepalive ? `${keepalive} s` : 'off')),
    },
    { title: 'Subs', class: 'subs extra number', cell: ofClients((client) => client.subscriptions.length) },
    { title: 'Sent', class: 'sent number', cell: ofClients(({ uplink }) => count(uplink.messages)) },
    {
      title: 'Received',
      class: 'received number',
      cell: ofClients(({ downlink }) => count(downlink.messages)),
    },
    {
      title: 'Denied',
      class: 'denials number bad',
      cell: ofClients(({ denials }) => denials > 0 && count(denials)),
    },
    { title: 'Status', class: 'status muted', cell: status },
    {
      title: '',
      class: 'action extra',
      cell: ofClients((client) => !client.closed && onDisconnect && disconnectButton(client)),
    },
  ];
}
