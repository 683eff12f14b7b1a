// Reads the notes of our own captures. A file may come from anyone, so each field is checked.

import type { CloseReason, FilterDecision, Transport } from '../../../api.js';
import { OUTCOMES } from '../../../packets/names.js';
import { AUDITED_ACTIONS } from '../../../packets/audit-note.js';
import { parseJson } from '../../../support/json.js';
import { MAX_HEADER_SIZE, MAX_REMAINING_LENGTH } from '../../../wire/frame.js';
import type { Identity, Note, SectionNote } from '../../format.js';

type Check = (value: unknown) => boolean;

const text: Check = (value) => typeof value === 'string';
const whole =
  (max: number): Check =>
  (value) =>
    Number.isInteger(value) && (value as number) >= 0 && (value as number) <= max;
const oneOf =
  (...allowed: unknown[]): Check =>
  (value) =>
    allowed.includes(value);
const maybe =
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
const MAX_PACKET_SIZE = MAX_HEADER_SIZE + MAX_REMAINING_LENGTH;
const subscriptions = list(
  record({ topic: text, qos: oneOf(0, 1, 2), share: maybe(text), sent: maybe(text) }),
);
const OBJECTION = {
  action: oneOf(...AUDITED_ACTIONS),
  topic: maybe(text),
  handler: maybe(text),
  reason: text,
};

const FILTER_DECISION: Record<keyof FilterDecision, Check> = {
  asked: text,
  sent: maybe(text),
  qos: oneOf(0, 1, 2, 3),
  outcome: oneOf('allowed', 'denied', 'unknown'),
  reason: maybe(text),
  reasonKind: maybe(text),
  handler: maybe(text),
};

const isSectionNote = record({ version: whole(1e6), run: text });
const isNote = record({
  client: maybe(
    record({
      connection: maybe(whole(1e10)),
      address: text,
      port: whole(0xffff),
      transport: oneOf(...TRANSPORTS),
      id: maybe(text),
      protocolVersion: maybe(oneOf(3, 4, 5)),
      keepalive: maybe(whole(0xffff)),
      username: maybe(text),
      assignedId: maybe(text),
      target: maybe(text),
      sessionPresent: maybe(oneOf(true, false)),
      topicPrefix: maybe(text),
    } satisfies Record<keyof Identity, Check>),
  ),
  standIn: maybe(oneOf(true)),
  standing: maybe(record({ willTopic: maybe(text), asked: subscriptions, granted: subscriptions })),
  outcome: maybe(oneOf(...OUTCOMES)),
  hasKinds: maybe(oneOf(true)),
  reason: maybe(text),
  reasonKind: maybe(text),
  handler: maybe(text),
  filterDecisions: maybe(list(record(FILTER_DECISION))),
  wouldDeny: maybe(record({ ...OBJECTION, others: maybe(list(record(OBJECTION))) })),
  topic: maybe(text),
  other: maybe(oneOf('before', 'after')),
  size: maybe(whole(MAX_PACKET_SIZE)),
  defect: maybe(
    record({ message: text, clause: text, start: whole(MAX_PACKET_SIZE), end: whole(MAX_PACKET_SIZE) }),
  ),
  apart: maybe(oneOf(true)),
  closed: maybe(
    record({
      code: text,
      kind: maybe(text),
      by: oneOf('client', 'broker', 'proxy'),
      message: text,
      cause: maybe(text),
      reasonCode: maybe(whole(0xff)),
      defect: maybe(record({ message: text, clause: text })),
    } satisfies Record<keyof CloseReason, Check>),
  ),
} satisfies Record<keyof Note, Check>);

function parsed(bytes: Buffer, check: Check): unknown {
  const value = parseJson(bytes.toString());
  return check(value) ? value : undefined;
}

export function readSectionNote(bytes: Buffer): SectionNote | undefined {
  return parsed(bytes, isSectionNote) as SectionNote | undefined;
}

export function readNote(bytes: Buffer): Note | undefined {
  return parsed(bytes, isNote) as Note | undefined;
}

/** A note, or what the comments of format 1 told in its place. */
export interface Remark extends Note {
  /** `a to b`, for a PUBLISH whose other form is known only by its topic. */
  readonly move?: string | undefined;
  readonly otherForm?: Buffer | undefined;
}

const OPENING = /^connection (\d+), over (\w+) from (?:a local socket|\[?(.*?)\]?:(\d+))$/;
const PACKET =
  /^(?:shortened: this \w+ had (\d+) bytes(?:, and is left out)?(?:; |$))?(?:(\w+)(?: from (.*)| \((?:(.*?): )?(.*)\))?)?$/s;

/** Format 1 has only comments, and so has a later file that another program saved again. */
export function readComment(written: string): Remark | undefined {
  const comment = written
    .replace(/^gap: \d+ packets were not recorded(?:; )?/, '')
    .replace(/(?:^|; )would deny \w+: .*$/s, '');
  if (comment.startsWith('stand-in: ')) return { standIn: true, standing: { asked: [], granted: [] } };
  const [isOpening, connection, transport, address = '', port = 0] = OPENING.exec(comment) ?? [];
  const [, size, outcome, move, handler, reason] = PACKET.exec(comment) ?? [];
  const remark = isOpening
    ? { client: { connection: Number(connection), transport, address, port: Number(port) } }
    : { size: size === undefined ? undefined : Number(size), outcome, move, handler, reason };
  return isNote(remark) ? (remark as Remark) : undefined;
}
