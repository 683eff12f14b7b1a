// Applies a reload, or a renewed token, to a connected client. A check decides once about a login, a will, a
// subscription or a streamed message, but each of those lasts, so it has to be decided again when its inputs change.

import type { Client } from '../api.js';
import type { MessageStream } from '../hooks/built-in-access.js';

/**
 * One pass of all the checks over one client. It collects what they decide, and acts in a fixed order: a will is
 * withdrawn before anything else closes the connection, because any other close makes the broker publish it.
 */
export class Recheck {
  private reconnectReason: string | undefined;
  private readonly aborts: (() => void)[] = [];
  private readonly evictions: (() => void)[] = [];
  private unanswered = 0;

  /** `isResuming` is for the subscriptions of a session that was offline during a reload. Its client stays connected. */
  constructor(
    readonly client: Client,
    readonly isResuming = false,
  ) {}

  get isWaiting(): boolean {
    return this.unanswered > 0;
  }

  /** Closes the connection without its will, in such a way that the client connects again. */
  reconnect(reason: string): void {
    if (!this.isResuming) this.reconnectReason ??= reason;
  }

  abort(stream: MessageStream, reason: string): void {
    this.aborts.push(() => {
      stream.abort(reason);
    });
  }

  /** Disconnects a client that may no longer be connected at all. */
  evict(enforcement: { evict(client: Client, reason: string): void }, reason: string): void {
    this.evictions.push(() => {
      enforcement.evict(this.client, reason);
    });
  }

  /** Calls `act` with the answer, at once or when it arrives. A back end that fails to answer has denied nothing. */
  after<Answer>(answer: Answer | Promise<Answer>, act: (answer: Answer) => void): void {
    if (!(answer instanceof Promise)) {
      act(answer);
      return;
    }
    this.unanswered++;
    void answer
      .then(act, () => undefined)
      .finally(() => {
        this.unanswered--;
        this.apply();
      });
  }

  /** Carries out what has been decided so far. */
  apply(): void {
    if (this.reconnectReason !== undefined) this.client.withdrawWill(this.reconnectReason);
    for (const abort of this.aborts.splice(0)) abort();
    if (!this.isWaiting) this.evictNow();
  }

  /** Carries out the evictions, even if an answer about the will is still missing. */
  evictNow(): void {
    for (const evict of this.evictions.splice(0)) evict();
  }
}

export type RecheckStep = (recheck: Recheck) => void;

export interface Versioned {
  /** Grows with each change. */
  readonly version: number;
}

/** One check's interest in one client. */
export interface Watch {
  readonly check: RecheckStep;
  /** What the check's decisions about this client depend on: files, and a login that can be renewed. */
  readonly inputs: readonly Versioned[];
  /** The version of those inputs that the client was last checked against. */
  version: number;
  /** Checks of the streamed messages that are under way. */
  streams: Set<RecheckStep> | undefined;
}
