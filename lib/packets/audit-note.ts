// Collects what checks in audit mode would have denied in one packet. Each would-be denial is called an objection.

import type { PacketEvent } from '../api.js';
import { GATES } from '../hooks/hook-table.js';
import { shortened } from '../support/detached.js';

export type WouldDeny = NonNullable<PacketEvent['wouldDeny']>;
export type Objection = Omit<WouldDeny, 'others'>;
export type AuditedAction = Objection['action'];

/** How long observers wait for a back end's verdict on a packet, in milliseconds. */
const MAX_BACKEND_WAIT = 1000;
const MAX_OTHERS = 15;
const MAX_CHARACTERS = 1024;

export const AUDITED_ACTIONS: readonly AuditedAction[] = [
  'will',
  ...Object.values(GATES).map(({ action }) => action),
];

/** Resolves when `work` does, or after `milliseconds` if that is sooner. */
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

/**
 * The audit results for one packet. Messages do not wait for a back end, so a result may arrive after the packet was
 * forwarded.
 */
export class AuditNote {
  wouldDeny: WouldDeny | undefined;
  /** Set if a back end was asked. Resolves once all have answered. */
  answered: Promise<void> | undefined;
  /** Like `answered`, but also resolves after a timeout if a back end is slow. Set by `pendingAuditOf`. */
  settled: Promise<void> | undefined;
  private unanswered = 0;
  private finish: (() => void) | undefined;

  /**
   * Keeps only the first objection to each action, or to each filter of a SUBSCRIBE, since that one would have denied
   * it.
   */
  add({ action, topic, handler, reason }: Objection): void {
    const objection = {
      action,
      topic: topic && shortened(topic, MAX_CHARACTERS),
      handler,
      reason: shortened(reason, MAX_CHARACTERS),
    };
    const known = objectionsIn(this.wouldDeny);
    const isKnown = known.some(
      (existing) =>
        existing.action === action && (action !== 'subscribe' || existing.topic === objection.topic),
    );
    if (isKnown || known.length > MAX_OTHERS) return;
    this.wouldDeny = this.wouldDeny
      ? { ...this.wouldDeny, others: [...known.slice(1), objection] }
      : objection;
  }

  /** Registers a pending answer from a back end. `verdict` must not reject. */
  expect(verdict: Promise<unknown>): void {
    if (this.unanswered++ === 0) this.answered = new Promise((resolve) => (this.finish = resolve));
    void verdict.then(() => {
      if (--this.unanswered === 0) this.finish?.();
    });
  }
}

/**
 * Returns the packet's audit note if a back end was asked about the packet. Its `wouldDeny` may change until
 * `settled` resolves.
 */
export function pendingAuditOf({
  auditNote,
}: PacketEvent & { readonly auditNote?: unknown }): AuditNote | undefined {
  const note = auditNote as AuditNote | undefined;
  if (!note?.answered) return undefined;
  note.settled ??= atMost(MAX_BACKEND_WAIT, note.answered);
  return note;
}
