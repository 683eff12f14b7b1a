import type { Client, Verdict } from '../../../api.js';
import { Reason } from '../../../packets/names.js';
import type { LoginResult } from '../../../policy/client-state.js';
import type { Credentials } from './credentials.js';
import type { FailureStore } from './failure-store.js';
import type { Permit, AttemptLimiter } from './attempt-limiter.js';

/** A real device waits at least this many milliseconds for its CONNACK before it gives up. */
const MIN_HONEST_WAIT = 500;
const ABANDONED_PERMIT_TIME = 10_000;

/** With `no objection`, a gate let the login through without verifying it, so a later verifier decides. */
export type CheckResult = LoginResult | 'no objection';

export function tryLater(deny: string): Verdict {
  return { deny, code: Reason.connectionRateExceeded, later: true };
}

/** One login, as it passes its verifiers one after the other: the login handler, custom handlers, then the broker. */
export class Attempt {
  private result: LoginResult = 'not checked';
  private hasEnded = false;
  private verifier: string | undefined;
  private permit: Permit | undefined;
  private checkStartedAt = 0;

  constructor(
    private readonly client: Client,
    readonly credentials: Credentials,
    private readonly store: FailureStore,
    /** Undefined in audit mode, where no login waits. */
    private readonly limiter: AttemptLimiter | undefined,
  ) {}

  /** Whether the answer of a further verifier could still reveal if the credentials are right. */
  get isUndecided(): boolean {
    return this.result === 'not checked' || (this.result === 'passed' && this.credentials.isEnhancedAuth);
  }

  get isBeingChecked(): boolean {
    return this.verifier !== undefined;
  }

  /**
   * Waits until this verifier may check the credentials. Resolves to a denial if the wait is too long or ends in a
   * ban.
   */
  async waitForPermit(verifier: string): Promise<Verdict> {
    const permit = this.isUndecided
      ? this.limiter?.request(verifier, this.credentials, this.client)
      : undefined;
    try {
      const refusal = (await permit?.refusal) ?? (this.hasEnded ? 'the client has left' : undefined);
      if (refusal !== undefined) return tryLater(refusal);
      this.verifier = verifier;
      this.permit = permit;
      this.checkStartedAt = performance.now();
      return undefined;
    } finally {
      if (this.permit !== permit) permit?.release(false);
    }
  }

  finishCheck(result: CheckResult): void {
    const { verifier, credentials } = this;
    const isPass = result === 'passed' || result === 'no objection';
    if (result === 'wrong') this.store.recordFailure(credentials);
    else if (isPass && verifier !== undefined) this.store.recordPass(verifier, credentials);
    if (result !== 'no objection' && result !== 'not checked') this.result = result;
    this.verifier = undefined;
    this.release(isPass || result === 'wrong');
  }

  /**
   * The client has disconnected before the verifier answered. An attacker may do that on purpose, if refusals are
   * slower than acceptances, but so does a real device during an outage. So it counts as a failure only if the client
   * left at once. Otherwise its permit stays taken for a while, which limits the rate of such attempts.
   */
  abandon(): void {
    if (performance.now() - this.checkStartedAt < MIN_HONEST_WAIT) this.finishCheck('wrong');
    else setTimeout(this.finishCheck.bind(this, 'not checked'), ABANDONED_PERMIT_TIME).unref();
  }

  /** Runs the check, and releases the permit if that takes too long. A result that comes later still counts. */
  async withPermitTimeout<Outcome>(
    milliseconds: number,
    check: () => Outcome | Promise<Outcome>,
  ): Promise<Outcome> {
    const timer = this.permit && setTimeout(this.release.bind(this, false), milliseconds).unref();
    try {
      return await check();
    } finally {
      clearTimeout(timer);
    }
  }

  /**
   * No further verifier is asked. A check in progress keeps its permit, so that disconnecting allows no extra guesses.
   */
  end(): void {
    this.hasEnded = true;
  }

  private release(isDecided: boolean): void {
    this.permit?.release(isDecided);
    this.permit = undefined;
  }
}
