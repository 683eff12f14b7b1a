import type { JSX } from 'preact';
import { useContext, useState } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { ClientSummary, Closed, ConnectionEvent, Counts, Finding, Rejection } from '../../schema.js';
import { describeAssumptions, VERSION_NAMES } from '../../vocabulary.js';
import { Capabilities } from '../data/capabilities.js';
import { describeClose, closeStatusOf } from '../data/close-reasons.js';
import { linkToPackets } from '../data/url-state.js';
import { byteSize, clientName, connectionName, count, dateAndTime, plural } from '../format.js';
import { ActionButton } from '../components/action.js';
import { Link } from '../components/link.js';
import { type Fact, Facts, Panel } from '../components/panel.js';
import { FaultForm, LosePuback } from './fault-forms.js';
import { SendForm } from './send-forms.js';

export type ClientRow = ClientSummary | Rejection;

export function isClient(row: ClientRow): row is ClientSummary {
  return 'connection' in row;
}

function traffic({ messages, packets, bytes }: Counts): string {
  return `${plural(messages, 'message')}, ${plural(packets, 'packet')}, ${byteSize(bytes)}`;
}

function clientFacts(client: ClientSummary): Fact[] {
  return [
    ['Connection', `#${client.connection}`],
    ['User', client.username],
    ['Login', client.authMethod],
    ['Roles', client.roles && `${client.roles.join(', ')}${client.rolesShortened ? ', and more' : ''}`],
    ['Broker', client.target],
    ['Version', `MQTT ${VERSION_NAMES[client.protocolVersion]}`],
    ['Keep-alive', client.keepalive === 0 ? 'off' : `${client.keepalive} s`],
    ['Since', dateAndTime(client.since)],
    ['Counts of', client.connections !== undefined && plural(client.connections, 'connection')],
    ['Sent', traffic(client.uplink)],
    ['Received', traffic(client.downlink)],
    ['Denials', count(client.denials)],
  ];
}

function Subscriptions({ subscriptions, subscriptionsShortened }: ClientSummary): JSX.Element {
  return (
    <section aria-label="Subscriptions">
      <h3>Subscriptions</h3>
      <ul>
        {subscriptions.map(({ topic, qos, share }, index) => (
          <li key={index}>
            <code>{printable(topic)}</code>{' '}
            <span class="muted">
              QoS {qos}
              {share !== undefined && `, shared in ${printable(share)}`}
            </span>
          </li>
        ))}
        {subscriptionsShortened && <li class="muted">And more, which are not kept.</li>}
        {subscriptions.length === 0 && <li class="muted">None is known.</li>}
      </ul>
    </section>
  );
}

function Controls({ client }: { client: ClientSummary }): JSX.Element | null {
  // They stay after a close, so that a draft is not lost and sending it fails visibly.
  const [wasOpen] = useState(!client.closed);
  if (!wasOpen) return null;
  return (
    <section aria-label="Controls">
      <h3>Controls</h3>
      {client.closed && <p class="note warn">{connectionName(client)} has closed.</p>}
      <LosePuback target={client} />
      <SendForm title="Send a message" target={client} draft={{ way: 'deliver' }} />
      <FaultForm target={client} />
    </section>
  );
}

function CloseNote({ closed, finding }: { closed: Closed; finding?: Finding | undefined }): JSX.Element {
  return (
    <p class={`note ${closeStatusOf(closed)}`}>
      Closed at {dateAndTime(closed.time)}, {printable(describeClose(closed, finding))}{' '}
      <code class="muted">{closed.code}</code> {printable((finding && describeAssumptions(finding)) ?? '')}
    </p>
  );
}

function AskWhy({ clientId }: { clientId: string }): JSX.Element | null {
  if (clientId === '') return null;
  return (
    <Link class="button" to={{ view: 'why', client: clientId }}>
      Ask why
    </Link>
  );
}

interface Props {
  readonly row: ClientRow;
  readonly onDisconnect: (client: ClientSummary) => void;
  readonly onClose: () => void;
}

export function ClientPanel({ row, onDisconnect, onClose }: Props): JSX.Element {
  const { isLive, hasControls } = useContext(Capabilities);
  const { closed } = row;
  const client = isClient(row) ? row : undefined;
  return (
    <Panel title={client ? clientName(client) : 'Ended before CONNECT'} onClose={onClose}>
      {closed && <CloseNote closed={closed} finding={client?.finding} />}
      <Facts
        facts={[
          ['Address', hostAndPort(row)],
          ['Transport', row.transport],
          ...(client ? clientFacts(client) : []),
        ]}
      />
      {client && <Subscriptions {...client} />}
      {client && hasControls && <Controls key={client.connection} client={client} />}
      {client && (
        <footer>
          <Link class="button" to={linkToPackets(client)}>
            Show packets
          </Link>
          <AskWhy clientId={client.clientId} />
          {!closed && isLive && (
            <ActionButton class="danger" onClick={onDisconnect.bind(undefined, client)}>
              Disconnect {connectionName(client)}
            </ActionButton>
          )}
        </footer>
      )}
    </Panel>
  );
}

/** The details of an "opened" or "closed" row in the packet list. */
export function EventPanel({ event, onClose }: { event: ConnectionEvent; onClose: () => void }): JSX.Element {
  const { clientId = '', connection, closed } = event;
  return (
    <Panel
      title={connection === undefined ? 'Ended before CONNECT' : clientName({ clientId, connection })}
      onClose={onClose}
    >
      {closed && <CloseNote closed={closed} />}
      <Facts
        facts={[
          ['Address', hostAndPort(event)],
          ['Transport', event.transport],
          ['Opened', !closed && dateAndTime(event.time)],
        ]}
      />
      {connection !== undefined && (
        <footer>
          <Link class="button" to={{ view: 'clients', selected: String(connection) }}>
            Show client
          </Link>
          <AskWhy clientId={clientId} />
        </footer>
      )}
    </Panel>
  );
}
