import type { ComponentChildren, JSX } from 'preact';
import { isStopped } from '../../../packets/names.js';
import { defectSummary, reasonSummary, wouldDenySummary } from '../../../record/summary.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { printable } from '../../../support/printable.js';
import type { PacketSummary } from '../../schema.js';
import { describeConnect, hasNoSubscribers, hasFailureCode } from '../../vocabulary.js';
import { describeClose, CLOSE_SYMBOLS, closeStatusOf } from '../data/close-reasons.js';
import type { EventRow, FeedRow } from '../data/use-feed.js';
import { byteSize, clientName, timeOfDay, plural } from '../format.js';
import { Preview } from '../components/preview.js';
import { Spaced } from '../components/spaced.js';
import type { Column } from '../components/table.js';

/** The outcome's tag. If the packet was sent on but has a defect or an audit denial, the tag shows that instead. */
export function OutcomeTag({ outcome, wouldDeny, defect }: PacketSummary): JSX.Element {
  const problem = isStopped(outcome) ? undefined : defect ? 'defect' : wouldDeny && 'would deny';
  return <span class={`tag ${problem?.replace(' ', '-') ?? outcome}`}>{problem ?? outcome}</span>;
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

function PacketOverview(packet: PacketSummary): JSX.Element {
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

function forPacketsOnly(
  cell: (packet: PacketSummary) => ComponentChildren,
): (row: FeedRow) => ComponentChildren {
  return (row): ComponentChildren => ('type' in row ? cell(row) : undefined);
}

function eventName({ clientId, connection, ...peer }: EventRow): string {
  return clientId === undefined || connection === undefined
    ? hostAndPort(peer)
    : clientName({ clientId, connection });
}

function eventKind({ closed }: EventRow): string {
  return closed ? `${CLOSE_SYMBOLS[closeStatusOf(closed)]} ${closeStatusOf(closed)}` : '● opened';
}

function overviewCell(row: FeedRow): ComponentChildren {
  if ('type' in row) return <PacketOverview {...row} />;
  if (!('event' in row)) return `${plural(row.count, 'packet')} not shown. Add a filter to reduce the rate.`;
  const isOrdinary = row.closed && closeStatusOf(row.closed) === 'closed';
  return printable(
    row.closed && isOrdinary ? row.closed.message : `from ${hostAndPort(row)}, over ${row.transport}`,
  );
}

/** The note under a row: the cause of a failed close, a defect, a denial or a change. */
export function noteOn(row: FeedRow): string | undefined {
  if ('event' in row)
    return row.closed && closeStatusOf(row.closed) !== 'closed'
      ? printable(describeClose(row.closed))
      : undefined;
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
  if ('event' in row) return `event ${row.closed ? closeStatusOf(row.closed) : ''}`;
  if (isStopped(row.outcome) || row.defect) return 'failed';
  return row.wouldDeny ? 'would-deny' : row.reason === undefined ? '' : 'altered';
}

export const PACKET_COLUMNS: readonly Column<FeedRow>[] = [
  {
    name: 'time',
    title: 'Time',
    class: 'wide muted',
    cell: (row): ComponentChildren => 'time' in row && timeOfDay(row.time),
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
  { name: 'overview', title: 'Topic and payload', cell: overviewCell },
  { name: 'qos', title: 'QoS', class: 'wide muted', isAmount: true, cell: forPacketsOnly(({ qos }) => qos) },
  {
    name: 'size',
    title: 'Size',
    class: 'wide muted',
    isAmount: true,
    cell: forPacketsOnly(({ size }) => byteSize(size)),
  },
  {
    name: 'outcome',
    title: 'Outcome',
    class: 'wide',
    cell: forPacketsOnly((packet) => <OutcomeTag {...packet} />),
  },
];
