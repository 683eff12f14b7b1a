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
  /** The rules that changed the packet. */
  readonly rewrittenBy: string | undefined;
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
    rewrittenBy: event.rewrittenBy,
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

type OptionalName = Exclude<keyof Annotations, 'outcome'>;

/** For each annotation, the bytes of memory that it keeps alive. It is 0 only if the annotation is absent. */
function weightsOf(packet: Partial<Annotations>): Record<OptionalName, number> {
  const { reason, reasonKind, handler, rewrittenBy, filterDecisions, defect, wouldDeny } = packet;
  return {
    reason: reason === undefined ? 0 : 1 + textWeight(reason),
    reasonKind: reasonKind === undefined ? 0 : 1 + textWeight(reasonKind),
    // All packets of a handler share its name.
    handler: handler === undefined ? 0 : 1,
    rewrittenBy: rewrittenBy === undefined ? 0 : 1 + textWeight(rewrittenBy),
    filterDecisions: filterDecisions ? 1 + weightOfFilters(filterDecisions) : 0,
    defect: defect ? DEFECT_OVERHEAD + textWeight(defect.message) : 0,
    wouldDeny: wouldDeny ? weightOfAudit(wouldDeny) : 0,
  };
}

/** The sum is written out, because a loop over the names costs a tenth of a log line. A test checks that it is complete. */
function weightOfAnnotations(packet: Partial<Annotations>): number {
  const { reason, reasonKind, handler, rewrittenBy, filterDecisions, defect, wouldDeny } = weightsOf(packet);
  return reason + reasonKind + handler + rewrittenBy + filterDecisions + defect + wouldDeny;
}

export const OPTIONAL_ANNOTATIONS = Object.keys(weightsOf({})) as OptionalName[];

/** Whether the packet was forwarded and has no other annotation. Such packets take the fast paths. */
export function isUnremarkable(packet: Partial<Annotations>): boolean {
  return packet.outcome === 'forwarded' && weightOfAnnotations(packet) === 0;
}

/** Copies the optional annotations that are set, and nothing else. */
export function annotationsOf(source: Partial<Annotations>): Partial<Annotations> {
  const copy: Record<string, unknown> = {};
  for (const name of OPTIONAL_ANNOTATIONS) if (source[name] !== undefined) copy[name] = source[name];
  return copy;
}

/** The bytes of memory that a record's texts and lists keep alive. */
export function weightOf(record: PacketRecord): number {
  const { topic, topicAfter, reasonCodes } = record;
  const codes = (reasonCodes?.length ?? 0) * REASON_CODE_OVERHEAD;
  return textWeight(topic) + textWeight(topicAfter) + codes + weightOfAnnotations(record);
}
