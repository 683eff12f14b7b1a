// What is recorded about a packet. The log, the inspector, captures and CSV all start from this record.
// docs/contributing.md lists the steps for adding a field.

import type {
  Direction,
  FilterDecision,
  MarkedDefect,
  Outcome,
  PacketEvent,
  PacketType,
  QoS,
} from '../api.js';
import { objectionsIn, type WouldDeny } from '../packets/audit-note.js';
import { topicOf } from '../packets/framing.js';

/** What the proxy knows about a packet beyond its bytes. A capture stores all of these fields with the packet. */
export interface Annotations {
  readonly outcome: Outcome;
  readonly reason: string | undefined;
  readonly reasonKind: string | undefined;
  readonly handler: string | undefined;
  /** Absent if the packet was forwarded unchanged, since every filter was then allowed as it was asked. */
  readonly filterDecisions: readonly FilterDecision[] | undefined;
  readonly defect: MarkedDefect | undefined;
  /** What an audit would have denied. */
  readonly wouldDeny: WouldDeny | undefined;
}

/** The annotations, plus the fields that can be parsed from the packet's bytes. */
export interface PacketRecord extends Annotations {
  readonly direction: Direction;
  readonly type: PacketType;
  /** The topic as it arrived, with any alias resolved. */
  readonly topic: string | undefined;
  /** Present if a rewrite changed the topic. */
  readonly topicAfter: string | undefined;
  readonly qos: QoS | undefined;
  readonly packetId: number | undefined;
  readonly reasonCodes: readonly string[] | undefined;
  readonly size: number;
}

/** The caller passes `bytesAfter`, because the event makes a new copy each time that property is read. */
export function recordOf(event: PacketEvent, bytesAfter: Buffer | undefined): PacketRecord {
  const { type, topic, outcome } = event;
  const topicAfter = type === 'publish' && bytesAfter ? topicOf(bytesAfter) : '';
  const reasonCodes = type === 'publish' ? undefined : event.reasonNames;
  return {
    direction: event.direction,
    type,
    topic,
    topicAfter: topicAfter === '' || topicAfter === topic ? undefined : topicAfter,
    qos: event.qos,
    packetId: event.packetId,
    reasonCodes: reasonCodes?.length ? reasonCodes : undefined,
    size: event.size,
    outcome,
    reason: event.reason,
    reasonKind: event.reasonKind,
    handler: event.handler,
    filterDecisions: outcome === 'forwarded' ? undefined : event.filterDecisions,
    defect: event.defect,
    wouldDeny: event.wouldDeny,
  };
}

/**
 * V8's memory overhead for each of these, beyond the characters. A test compares the inspector's total with the real
 * heap.
 */
const REASON_CODE_OVERHEAD = 64;
const DEFECT_OVERHEAD = 384;
const LIST_ITEM_OVERHEAD = 160;

function textWeight(text = ''): number {
  return 2 * text.length;
}

export function weightOfFilters(decisions: readonly FilterDecision[]): number {
  return decisions.reduce(
    (sum, { asked, sent, reason }) =>
      sum + LIST_ITEM_OVERHEAD + textWeight(asked) + textWeight(sent) + textWeight(reason),
    0,
  );
}

function weightOfAudit(wouldDeny: WouldDeny): number {
  return objectionsIn(wouldDeny).reduce(
    (sum, { topic, reason }) => sum + LIST_ITEM_OVERHEAD + textWeight(topic) + textWeight(reason),
    0,
  );
}

/**
 * For each annotation, the bytes of memory that its value retains. Handler names are shared by all packets, so they
 * count as 0.
 */
const WEIGHTS: { readonly [Name in OptionalName]: (value: NonNullable<Annotations[Name]>) => number } = {
  reason: textWeight,
  reasonKind: textWeight,
  handler: () => 0,
  filterDecisions: weightOfFilters,
  defect: ({ message }) => DEFECT_OVERHEAD + textWeight(message),
  wouldDeny: weightOfAudit,
};

type OptionalName = Exclude<keyof Annotations, 'outcome'>;

const OPTIONAL_NAMES = Object.keys(WEIGHTS) as OptionalName[];

/** Whether the packet was forwarded and has no other annotation. Such packets take the fast paths. */
export function isUnremarkable(packet: Partial<Annotations>): boolean {
  if (packet.outcome !== 'forwarded') return false;
  for (const name of OPTIONAL_NAMES) if (packet[name] !== undefined) return false;
  return true;
}

/** Copies the optional annotations that are set, and nothing else. */
export function annotationsOf(source: Partial<Annotations>): Partial<Annotations> {
  const copy: Record<string, unknown> = {};
  for (const name of OPTIONAL_NAMES) if (source[name] !== undefined) copy[name] = source[name];
  return copy;
}

/** The bytes of memory that a record's texts and lists keep alive. */
export function weightOf(record: PacketRecord): number {
  const { topic, topicAfter, reasonCodes } = record;
  let weight = textWeight(topic) + textWeight(topicAfter) + (reasonCodes?.length ?? 0) * REASON_CODE_OVERHEAD;
  for (const name of OPTIONAL_NAMES) {
    const value = record[name];
    if (value !== undefined) weight += WEIGHTS[name](value as never);
  }
  return weight;
}
