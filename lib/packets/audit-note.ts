// What an audit would deny of one packet.

import { type GateAction, GATES } from '../hooks/hook-table.js';
import { shortened } from '../support/detached.js';

const MAX_OTHERS = 15;
const MAX_CHARACTERS = 1024;

export type AuditedAction = GateAction | 'will';
export const AUDITED_ACTIONS: readonly AuditedAction[] = [
  'will',
  ...Object.values(GATES).map(({ action }) => action),
];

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
