import type { Client, Handler } from '../api.js';
import { Reason } from '../packets/names.js';
import { CheckState } from './client-state.js';

/** Records what a check would have denied. */
export type AuditReport = (client: Client, action: string, topic: string | undefined, reason: string) => void;

/** A built-in handler that enforces more than its gates return, for example by closing a client after a reload. */
export interface Check extends Handler {
  /** For the other built-in handlers. It is not part of the public API. */
  readonly internals?: { readonly enforcement?: Enforcement };
}

/** Tells one check whether it enforces its decisions about a client, or only reports them because it is audited. */
export class Enforcement {
  private readonly reports = new CheckState<AuditReport>();

  audit(client: Client, report: AuditReport): void {
    this.reports.set(client, report);
  }

  isAudited(client: Client): boolean {
    return this.reports.get(client) !== undefined;
  }

  /** Whether to act on an objection. Under an audit it is reported instead, and this returns false. */
  upholds(client: Client, action: string, topic: string | undefined, reason: string): boolean {
    const report = this.reports.get(client);
    report?.(client, action, topic, reason);
    return report === undefined;
  }

  /** Closes a client that may no longer be connected. */
  evict(client: Client, reason: string, code: number = Reason.notAuthorized): void {
    if (this.upholds(client, 'stay', undefined, reason)) client.close(reason, code);
  }
}
