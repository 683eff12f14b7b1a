// Parses the JSON notes that mproxy's own captures attach to frames. A file may come from anyone, so every field is
// validated.

import type { CloseReason, FilterDecision, Transport } from '../../../api.js';
import { OUTCOMES } from '../../../packets/names.js';
import { AUDITED_ACTIONS } from '../../../packets/audit-note.js';
import { parseJson } from '../../../support/json.js';
import { MAX_HEADER_SIZE, MAX_REMAINING_LENGTH } from '../../../wire/frame.js';
import type { Identity, Note, SavedNote, SectionNote } from '../../format.js';

type Check = (value: unknown) => boolean;

const text: Check = (value) => typeof value === 'string';
const integerUpTo =
  (max: number): Check =>
  (value) =>
    Number.isInteger(value) && (value as number) >= 0 && (value as number) <= max;
const numberUpTo =
  (max: number): Check =>
  (value) =>
    typeof value === 'number' && value >= 0 && value <= max;
const oneOf =
  (...allowed: unknown[]): Check =>
  (value) =>
    allowed.includes(value);
const optional =
  (check: Check): Check =>
  (value) =>
    value === undefined || check(value);
const list =
  (check: Check): Check =>
  (value) =>
    Array.isArray(value) && value.every(check);
const record = (fields: Record<string, Check>): Check => {
  const checks = Object.entries(fields);
  return (value) =>
    typeof value === 'object' &&
    value !== null &&
    checks.every(([name, check]) => check((value as Record<string, unknown>)[name]));
};

const TRANSPORTS: Transport[] = ['tcp', 'tls', 'ws', 'wss', 'unix', 'stream'];
/** The end of the year 9999. */
const MAX_TIME = 253_402_300_800_000;
const MAX_PACKET_SIZE = MAX_HEADER_SIZE + MAX_REMAINING_LENGTH;
const subscriptions = list(
  record({ topic: text, qos: oneOf(0, 1, 2), share: optional(text), sent: optional(text) }),
);
const OBJECTION = {
  action: oneOf(...AUDITED_ACTIONS),
  topic: optional(text),
  handler: optional(text),
  reason: text,
};

const FILTER_DECISION: Record<keyof FilterDecision, Check> = {
  asked: text,
  sent: optional(text),
  qos: oneOf(0, 1, 2, 3),
  outcome: oneOf('allowed', 'denied', 'unknown'),
  reason: optional(text),
  reasonKind: optional(text),
  handler: optional(text),
};

const isSectionNote = record({
  version: integerUpTo(1e6),
  run: text,
  saved: optional(
    record({
      time: numberUpTo(MAX_TIME),
      filter: text,
      filtered: integerUpTo(Number.MAX_SAFE_INTEGER),
      evicted: integerUpTo(Number.MAX_SAFE_INTEGER),
      isFromPart: oneOf(true, false),
    } satisfies Record<keyof SavedNote, Check>),
  ),
});
const isNote = record({
  client: optional(
    record({
      connection: optional(integerUpTo(1e10)),
      address: text,
      port: integerUpTo(0xffff),
      transport: oneOf(...TRANSPORTS),
      id: optional(text),
      protocolVersion: optional(oneOf(3, 4, 5)),
      keepalive: optional(integerUpTo(0xffff)),
      username: optional(text),
      assignedId: optional(text),
      target: optional(text),
      sessionPresent: optional(oneOf(true, false)),
      topicPrefix: optional(text),
      authMethod: optional(text),
      roles: optional(list(text)),
    } satisfies Record<keyof Identity, Check>),
  ),
  standIn: optional(oneOf(true)),
  standing: optional(record({ willTopic: optional(text), asked: subscriptions, granted: subscriptions })),
  outcome: optional(oneOf(...OUTCOMES)),
  hasKinds: optional(oneOf(true)),
  reason: optional(text),
  reasonKind: optional(text),
  handler: optional(text),
  filterDecisions: optional(list(record(FILTER_DECISION))),
  rewrittenBy: optional(text),
  wouldDeny: optional(record({ ...OBJECTION, others: optional(list(record(OBJECTION))) })),
  topic: optional(text),
  other: optional(oneOf('before', 'after')),
  size: optional(integerUpTo(MAX_PACKET_SIZE)),
  defect: optional(
    record({
      message: text,
      clause: text,
      start: integerUpTo(MAX_PACKET_SIZE),
      end: integerUpTo(MAX_PACKET_SIZE),
    }),
  ),
  apart: optional(oneOf(true)),
  saved: optional(
    record({ id: integerUpTo(Number.MAX_SAFE_INTEGER), ackMs: optional(numberUpTo(MAX_TIME)) }),
  ),
  closed: optional(
    record({
      code: text,
      kind: optional(text),
      by: oneOf('client', 'broker', 'proxy'),
      message: text,
      cause: optional(text),
      reasonCode: optional(integerUpTo(0xff)),
      defect: optional(record({ message: text, clause: text })),
    } satisfies Record<keyof CloseReason, Check>),
  ),
} satisfies Record<keyof Note, Check>);

function parseValid(bytes: Buffer, check: Check): unknown {
  const value = parseJson(bytes.toString());
  return check(value) ? value : undefined;
}

export function readSectionNote(bytes: Buffer): SectionNote | undefined {
  return parseValid(bytes, isSectionNote) as SectionNote | undefined;
}

export function readNote(bytes: Buffer): Note | undefined {
  return parseValid(bytes, isNote) as Note | undefined;
}

/** A frame's note, or the same information recovered from a format 1 comment. */
export interface FrameNote extends Note {
  /** `<old topic> to <new topic>`, for a rewritten PUBLISH of which only one version is stored. */
  readonly move?: string | undefined;
  /** The contents of the frame's `otherForm` option. */
  readonly otherForm?: Buffer | undefined;
}

/** These match the comments that write/encoder.ts puts on a connection's SYN and on a packet. */
const OPENING = /^connection (\d+), over (\w+) from (?:a local socket|\[?(.*?)\]?:(\d+))$/;
const PACKET =
  /^(?:shortened: this \w+ had (\d+) bytes(?:, and is left out)?(?:; |$))?(?:(\w+)(?: from (.*)| \((?:(.*?): )?(.*)\))?)?$/s;

/**
 * Recovers a note from a frame's comment. Format 1 has only comments, and so does a newer file that another program
 * has saved again.
 */
export function readComment(rawComment: string): FrameNote | undefined {
  const comment = rawComment
    .replace(/^gap: \d+ packets were not recorded(?:; )?/, '')
    .replace(/(?:^|; )would deny \w+: .*$/s, '');
  if (comment.startsWith('stand-in: ')) return { standIn: true, standing: { asked: [], granted: [] } };
  const [isOpening, connection, transport, address = '', port = 0] = OPENING.exec(comment) ?? [];
  const [, size, outcome, move, handler, reason] = PACKET.exec(comment) ?? [];
  const note = isOpening
    ? { client: { connection: Number(connection), transport, address, port: Number(port) } }
    : { size: size === undefined ? undefined : Number(size), outcome, move, handler, reason };
  return isNote(note) ? (note as FrameNote) : undefined;
}
