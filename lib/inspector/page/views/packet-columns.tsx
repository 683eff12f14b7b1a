import type { ComponentChildren, JSX } from 'preact';
import { isStopped } from '../../../packets/names.js';
import { defectSummary, reasonSummary, wouldDenySummary } from '../../../record/summary.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { PacketSummary } from '../../schema.js';
import { describeConnect, hasNoSubscribers, hasFailureCode } from '../../vocabulary.js';
import { closeGist, ENDING_SIGNS, endingOf } from '../data/close-reasons.js';
import type { EventRow, FeedRow } from '../data/use-feed.js';
import { byteSize, clientName, clock, plural } from '../format.js';
import { Preview } from '../components/preview.js';
import { Spaced } from '../components/spaced.js';
import type { Column } from '../components/table.js';

/** A packet that went on is known by what is wrong with it, if anything is. */
export function OutcomeTag({ outcome, wouldDeny, defect }: PacketSummary): JSX.Element {
  const flaw = isStopped(outcome) ? undefined : defect ? 'defect' : wouldDeny && 'would deny';
  return <span class={`tag ${flaw?.replace(' ', '-') ?? outcome}`}>{flaw ?? outcome}</span>;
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
      </span>{' '}
      {type.toUpperCase()}
    </span>
  );
}

function Gist(packet: PacketSummary): JSX.Element {
  const { topic = packet.filters?.join('  '), topicAfter, payload, reason, acknowledges, packetId } = packet;
  const codes = packet.reasonCodes?.join(', ');
  const notes = [
    topic === undefined && packetId !== undefined && `id ${packetId}`,
    packet.connect && printable(describeConnect(packet.connect)),
    !hasNoSubscribers(packet) && !hasFailureCode(packet) && codes,
    acknowledges !== undefined && `${packet.ackMs ?? 0} ms`,
  ];
  return (
    <Spaced>
      {topic !== undefined && <bdi class="name">{printable(topic)}</bdi>}
      {topicAfter !== undefined && <bdi class="moved">⇒ {printable(topicAfter)}</bdi>}
      {packet.retain && <span class="flag">retain</span>}
      {packet.dup && <span class="flag">dup</span>}
      {hasNoSubscribers(packet) && <span class="flag unheard">no matching subscribers</span>}
      {hasFailureCode(packet) && <span class="bad">{codes}</span>}
      {reason !== undefined && packet.outcome === 'generated' && <bdi class="made">{printable(reason)}</bdi>}
      <span class="muted">{payload ? <Preview payload={payload} /> : notes.filter(Boolean).join(' · ')}</span>
    </Spaced>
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

function eventKind({ closed }: EventRow): string {
  return closed ? `${ENDING_SIGNS[endingOf(closed)]} ${endingOf(closed)}` : '● opened';
}

function gistOrGap(row: FeedRow): ComponentChildren {
  if ('type' in row) return <Gist {...row} />;
  if (!('event' in row)) return `${plural(row.count, 'packet')} not shown. Filter to follow fewer.`;
  const isOrdinary = row.closed && endingOf(row.closed) === 'closed';
  return printable(
    row.closed && isOrdinary ? row.closed.message : `from ${hostAndPort(row)}, over ${row.transport}`,
  );
}

/** The cause of whatever went wrong. */
export function noteOn(row: FeedRow): string | undefined {
  if ('event' in row)
    return row.closed && endingOf(row.closed) !== 'closed' ? printable(closeGist(row.closed)) : undefined;
  if (!('type' in row)) return undefined;
  const { outcome, defect, wouldDeny } = row;
  const causes = [
    defect && defectSummary(defect),
    outcome !== 'generated' && reasonSummary(row),
    wouldDeny && wouldDenySummary(wouldDeny),
  ];
  return printable(causes.filter(Boolean).join('; ')) || undefined;
}

export function classOfRow(row: FeedRow): string {
  if ('count' in row) return 'gap';
  if ('event' in row) return `event ${row.closed ? endingOf(row.closed) : ''}`;
  if (isStopped(row.outcome) || row.defect) return 'failed';
  return row.wouldDeny ? 'would-deny' : row.reason === undefined ? '' : 'altered';
}

export const PACKET_COLUMNS: readonly Column<FeedRow>[] = [
  {
    name: 'time',
    title: 'Time',
    class: 'wide muted',
    cell: (row): ComponentChildren => 'time' in row && clock(row.time),
  },
  {
    name: 'client',
    title: 'Client',
    cell: (row): ComponentChildren => ('event' in row ? eventName(row) : 'type' in row && clientName(row)),
  },
  {
    name: 'kind',
    title: 'Packet',
    cell: (row): ComponentChildren => ('event' in row ? eventKind(row) : 'type' in row && <Kind {...row} />),
  },
  { name: 'gist', title: 'Topic and payload', cell: gistOrGap },
  { name: 'qos', title: 'QoS', class: 'wide muted', isAmount: true, cell: ofPackets(({ qos }) => qos) },
  {
    name: 'size',
    title: 'Size',
    class: 'wide muted',
    isAmount: true,
    cell: ofPackets(({ size }) => byteSize(size)),
  },
  {
    name: 'outcome',
    title: 'Outcome',
    class: 'wide',
    cell: ofPackets((packet) => <OutcomeTag {...packet} />),
  },
];
