import { WaiterGroup, Queue, type TurnedAway, type Waiter } from '../../../queue/queue.js';
import type { Credentials, Scope } from './credentials.js';
import type { FailureStore } from './failure-store.js';

/** A queue is crowded once this many times its scope's failure limit are waiting in it. */
const CROWDED_FACTOR = 10;
const BUSY = 'too many logins from this address are being checked';

/**
 * The check of one set of credentials by one verifier. Logins with the same credentials share it, and count as one
 * guess.
 */
interface SharedCheck {
  readonly logins: WaiterGroup;
  /** The queues in which it holds a slot. */
  readonly held: Queue[];
  /**
   * Resolves to undefined when the check may start, or else to the reason why not. Rejects if all its clients have
   * left.
   */
  readonly refusal: Promise<string | undefined>;
}

export interface Permit {
  readonly refusal: SharedCheck['refusal'];
  /** Call it once, after `refusal` has settled. `isDecided` says that the result is now in the failure store. */
  release(isDecided: boolean): void;
}

function freeAll(held: Queue[]): void {
  for (const queue of held.splice(0)) queue.free();
}

/**
 * Limits how many new credentials a verifier checks at once to the number that could still fail before a ban.
 * Otherwise a thousand parallel guesses would all be checked before the first failure is counted. Each verifier has
 * its own queues, so that one which does not answer delays no logins to the others.
 */
export class AttemptLimiter {
  private readonly queues = new Map<string, Queue>();
  private readonly checks = new Map<string, SharedCheck>();

  constructor(
    private readonly store: FailureStore,
    private readonly timeout: number,
  ) {}

  request(verifier: string, credentials: Credentials, client: Waiter): Permit {
    const key = `${credentials.scopes[0].key} ${credentials.fingerprint} ${verifier}`;
    const shared = this.isCrowded(verifier, credentials.scopes) ? undefined : this.checks.get(key);
    const held = shared?.held ?? [];
    const logins = (shared?.logins ?? new WaiterGroup()).add(client);
    const check = shared ?? { logins, held, refusal: this.waitInQueues(verifier, credentials, logins, held) };
    this.checks.set(key, check);
    return {
      refusal: check.refusal,
      release: (isDecided): void => {
        logins.delete(client);
        if (logins.size > 0 && !isDecided) return;
        if (this.checks.get(key) === check) this.checks.delete(key);
        freeAll(held);
      },
    };
  }

  private async waitInQueues(
    verifier: string,
    credentials: Credentials,
    logins: WaiterGroup,
    held: Queue[],
  ): Promise<string | undefined> {
    const deadline = performance.now() + this.timeout;
    for (const [index, scope] of credentials.scopes.entries()) {
      if (this.store.banReason(credentials) !== undefined) break;
      if (
        !this.isCrowded(verifier, credentials.scopes.slice(index)) &&
        this.store.hasSeen(verifier, credentials)
      ) {
        freeAll(held);
        break;
      }
      const queue = this.queueFor(verifier, scope);
      try {
        await queue.take(logins, Math.max(deadline - performance.now(), 0));
      } catch (error) {
        if ((error as TurnedAway).dropReason === 'left') throw error;
        return BUSY;
      }
      held.push(queue);
    }
    return this.store.banReason(credentials);
  }

  /**
   * While a queue is crowded, known credentials wait in it too. Otherwise the response time would reveal which guess
   * is right.
   */
  private isCrowded(verifier: string, scopes: readonly Scope[]): boolean {
    return scopes.some(
      ({ key, limit }) => (this.queues.get(`${key} ${verifier}`)?.length ?? 0) >= CROWDED_FACTOR * limit,
    );
  }

  private queueFor(verifier: string, scope: Scope): Queue {
    const key = `${scope.key} ${verifier}`;
    const queue =
      this.queues.get(key) ??
      new Queue(
        'throttle',
        () => this.store.allowedAtOnce(verifier, scope),
        () => this.queues.delete(key),
      );
    this.queues.set(key, queue);
    return queue;
  }
}
