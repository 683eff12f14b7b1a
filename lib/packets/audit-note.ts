// How an audit's objections get from a packet's gates to those who record the packet.

import { shortened } from '../support/detached.js';

const NOTES = Symbol.for('mproxy.audit-notes');
const NOTE = Symbol.for('mproxy.audit-note');
/** How long those who record a packet wait for a back end's verdict on it, in milliseconds. */
const PATIENCE = 1000;
const MAX_OTHERS = 15;
const MAX_CHARACTERS = 1024;

export const AUDITED_ACTIONS = ['accept', 'connect', 'will', 'publish', 'deliver', 'subscribe'] as const;
export type AuditedAction = (typeof AUDITED_ACTIONS)[number];

export interface Objection {
  readonly action: AuditedAction;
  readonly topic?: string | undefined;
  readonly handler?: string | undefined;
  /** Names the rule, such as `acl.conf:12`. */
  readonly reason: string;
}

/** The first objection to a packet. */
export interface WouldDeny extends Objection {
  /** Those to its other parts: more filters, or a will. */
  readonly others?: readonly Objection[] | undefined;
}

/** A link has one packet at its gates at a time, so its kind tells which packet an objection is about. */
type Kind = 'connect' | 'publish' | 'deliver' | 'subscribe';
type Notes = Partial<Record<Kind, AuditNote | undefined>>;

interface Audited {
  readonly state: Record<symbol, unknown>;
}

interface Told {
  readonly direction: string;
  readonly type: string;
  readonly outcome: string;
  [NOTE]?: AuditNote | undefined;
}

export function atMost(milliseconds: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds);
    void work.then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}

export function objectionsIn(wouldDeny: WouldDeny | undefined): Objection[] {
  return wouldDeny ? [wouldDeny, ...(wouldDeny.others ?? [])] : [];
}

/** What audits say of one packet. No message waits for a back end, so some of it may come after the packet has left. */
export class AuditNote {
  wouldDeny: WouldDeny | undefined;
  /** Set if a back end was asked. Resolves once all have answered. */
  answered: Promise<void> | undefined;
  /** Like `answered`, but it gives up on a slow back end. Set once the packet has left. */
  settled: Promise<void> | undefined;
  private unanswered = 0;
  private finish: (() => void) | undefined;

  /** A part of a packet keeps its first objection, which is the one that would have stopped it. */
  add({ action, topic, handler, reason }: Objection): void {
    const objection = {
      action,
      topic: topic && shortened(topic, MAX_CHARACTERS),
      handler,
      reason: shortened(reason, MAX_CHARACTERS),
    };
    const known = objectionsIn(this.wouldDeny);
    const isKnown = known.some(
      (one) => one.action === action && (action !== 'subscribe' || one.topic === objection.topic),
    );
    if (isKnown || known.length > MAX_OTHERS) return;
    this.wouldDeny = this.wouldDeny
      ? { ...this.wouldDeny, others: [...known.slice(1), objection] }
      : objection;
  }

  /** `verdict` must not reject. */
  expect(verdict: Promise<unknown>): void {
    if (this.unanswered++ === 0) this.answered = new Promise((resolve) => (this.finish = resolve));
    void verdict.then(() => {
      if (--this.unanswered === 0) this.finish?.();
    });
  }
}

/** The note on the packet that is at the gates for this action. */
export function noteAtGates({ state }: Audited, action: AuditedAction): AuditNote {
  const notes = (state[NOTES] ??= {}) as Notes;
  return (notes[action === 'accept' || action === 'will' ? 'connect' : action] ??= new AuditNote());
}

/** For observers of `packet`, which must ask about every packet: the first to ask takes the note off the client. */
export function auditNoteOn({ state }: Audited, event: Told): AuditNote | undefined {
  const notes = state[NOTES] as Notes | undefined;
  if (!notes || event[NOTE] || event.outcome === 'generated') return event[NOTE];
  const kind = (event.type === 'publish' && event.direction === 'downlink' ? 'deliver' : event.type) as Kind;
  const note = notes[kind];
  if (!note) return undefined;
  [event[NOTE], notes[kind]] = [note, undefined];
  note.settled = note.answered && atMost(PATIENCE, note.answered);
  return note;
}

/** For a packet that was read from a capture. */
export function restoreAuditNote(event: Told, wouldDeny: WouldDeny): void {
  const note = (event[NOTE] = new AuditNote());
  for (const objection of objectionsIn(wouldDeny)) note.add(objection);
}
