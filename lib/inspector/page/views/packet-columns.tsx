import type { ComponentChildren, JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import type { PacketSummary } from '../../schema.js';
import type { FeedRow } from '../data/use-feed.js';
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
    packet.reasonCodes?.join(', '),
    acknowledges !== undefined && `${packet.ackMs ?? 0} ms`,
  ];
  return (
    <>
      {topic !== undefined && <bdi class="name">{printable(topic)}</bdi>}
      {topicAfter !== undefined && <bdi class="moved">⇒ {printable(topicAfter)}</bdi>}
      {packet.retain && <span class="flag">retain</span>}
      {packet.dup && <span class="flag">dup</span>}
      {reason !== undefined && <bdi class="bad">{printable(reason)}</bdi>}
      <bdi class="muted">{payload ? previewText(payload) : notes.filter(Boolean).join(' · ')}</bdi>
    </>
  );
}

function ofPackets(cell: (packet: PacketSummary) => ComponentChildren): (row: FeedRow) => ComponentChildren {
  return (row): ComponentChildren => ('count' in row ? undefined : cell(row));
}

function gistOrGap(row: FeedRow): ComponentChildren {
  if (!('count' in row)) return <Gist {...row} />;
  return `${plural(row.count, 'packet')} not shown. Filter to follow fewer.`;
}

export const PACKET_COLUMNS: readonly Column<FeedRow>[] = [
  { title: 'Time', class: 'time muted', cell: ofPackets(({ time }) => clock(time)) },
  { title: 'Client', class: 'client', cell: ofPackets(clientName) },
  { title: 'Packet', class: 'kind', cell: ofPackets((packet) => <Kind {...packet} />) },
  { title: 'Topic and payload', class: 'gist', cell: gistOrGap },
  { title: 'QoS', class: 'qos number muted', cell: ofPackets(({ qos }) => qos) },
  { title: 'Size', class: 'size number muted', cell: ofPackets(({ size }) => byteSize(size)) },
  { title: 'Outcome', class: 'outcome', cell: ofPackets(({ outcome }) => <OutcomeTag outcome={outcome} />) },
];
