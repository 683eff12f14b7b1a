import type { ComponentChildren, JSX } from 'preact';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { PacketSummary } from '../../schema.js';
import { connectGist, isUnheard } from '../../vocabulary.js';
import type { EventRow, FeedRow } from '../data/use-feed.js';
import { byteSize, clientName, clock, plural, previewText } from '../format.js';
import type { Column } from '../parts/table.js';

export function OutcomeTag({ outcome }: Pick<PacketSummary, 'outcome'>): JSX.Element {
  return <span class={`tag ${outcome}`}>{outcome}</span>;
}

function Kind({ direction, type }: PacketSummary): JSX.Element {
  const isUplink = direction === 'uplink';
  return (
    <span class={type}>
      <span
        class={direction}
        role="img"
        aria-label={direction}
        title={isUplink ? 'To the broker' : 'To the client'}
      >
        {isUplink ? '→' : '←'}
      </span>
      {type.toUpperCase()}
    </span>
  );
}

function Gist(packet: PacketSummary): JSX.Element {
  const { topic = packet.filters?.join('  '), topicAfter, payload, reason, acknowledges, packetId } = packet;
  const notes = [
    topic === undefined && packetId !== undefined && `id ${packetId}`,
    packet.connect && printable(connectGist(packet.connect)),
    !isUnheard(packet) && packet.reasonCodes?.join(', '),
    acknowledges !== undefined && `${packet.ackMs ?? 0} ms`,
  ];
  return (
    <>
      {topic !== undefined && <bdi class="name">{printable(topic)}</bdi>}
      {topicAfter !== undefined && <bdi class="moved">⇒ {printable(topicAfter)}</bdi>}
      {packet.retain && <span class="flag">retain</span>}
      {packet.dup && <span class="flag">dup</span>}
      {isUnheard(packet) && <span class="flag unheard">no matching subscribers</span>}
      {reason !== undefined && (
        <bdi class={packet.outcome === 'generated' ? 'made' : 'bad'}>{printable(reason)}</bdi>
      )}
      <bdi class="muted">{payload ? previewText(payload) : notes.filter(Boolean).join(' · ')}</bdi>
    </>
  );
}

function ofPackets(cell: (packet: PacketSummary) => ComponentChildren): (row: FeedRow) => ComponentChildren {
  return (row): ComponentChildren => ('type' in row ? cell(row) : undefined);
}

function eventName({ clientId, connection, ...peer }: EventRow): string {
  return clientId === undefined || connection === undefined
    ? hostAndPort(peer)
    : clientName({ clientId, connection });
}

function gistOrGap(row: FeedRow): ComponentChildren {
  if ('type' in row) return <Gist {...row} />;
  if ('event' in row)
    return printable(row.closed?.message ?? `from ${hostAndPort(row)}, over ${row.transport}`);
  return `${plural(row.count, 'packet')} not shown. Filter to follow fewer.`;
}

export const PACKET_COLUMNS: readonly Column<FeedRow>[] = [
  { title: 'Time', class: 'time muted', cell: (row): ComponentChildren => 'time' in row && clock(row.time) },
  {
    title: 'Client',
    class: 'client',
    cell: (row): ComponentChildren => ('event' in row ? eventName(row) : 'type' in row && clientName(row)),
  },
  {
    title: 'Packet',
    class: 'kind',
    cell: (row): ComponentChildren =>
      'event' in row ? `${row.closed ? '○' : '●'} ${row.event}` : 'type' in row && <Kind {...row} />,
  },
  { title: 'Topic and payload', class: 'gist', cell: gistOrGap },
  { title: 'QoS', class: 'qos number muted', cell: ofPackets(({ qos }) => qos) },
  { title: 'Size', class: 'size number muted', cell: ofPackets(({ size }) => byteSize(size)) },
  { title: 'Outcome', class: 'outcome', cell: ofPackets(({ outcome }) => <OutcomeTag outcome={outcome} />) },
];
