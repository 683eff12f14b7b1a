// What an audit would deny of one packet.

import type { PacketEvent } from '../api.js';
import { GATES } from '../hooks/hook-table.js';
import { shortened } from '../support/detached.js';

export type WouldDeny = NonNullable<PacketEvent['wouldDeny']>;
export type Objection = Omit<WouldDeny, 'others'>;
export type AuditedAction = Objection['action'];

/** How long observers wait for a back end's verdict on a packet, in milliseconds. */
const PATIENCE = 1000;
const MAX_OTHERS = 15;
const MAX_CHARACTERS = 1024;

export const AUDITED_ACTIONS: readonly AuditedAction[] = [
  'will',
  ...Object.values(GATES).map(({ action }) => action),
];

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
  /** Like `answered`, but it gives up on a slow back end. Set by `pendingAuditOf`. */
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

/** The note on a packet that a back end was asked about. Its `wouldDeny` may still gain an objection. */
export function pendingAuditOf({
  auditNote,
}: PacketEvent & { readonly auditNote?: unknown }): AuditNote | undefined {
  const note = auditNote as AuditNote | undefined;
  if (!note?.answered) return undefined;
  note.settled ??= atMost(PATIENCE, note.answered);
  return note;
}
