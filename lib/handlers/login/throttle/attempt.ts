import type { Client, Verdict } from '../../../api.js';
import { Reason } from '../../../packets/names.js';
import type { LoginResult } from '../../../policy/client-state.js';
import type { Guess } from './guess.js';
import type { Ledger } from './ledger.js';
import type { Place, Places } from './places.js';

/** No device that means to connect gives up sooner. */
const LEAST_PATIENCE = 500;
const ABANDONED_PLACE_TIME = 10_000;

/** `no objection` lets a login go on, and leaves its result to a later judge. */
export type Finding = LoginResult | 'no objection';

export function tryLater(deny: string): Verdict {
  return { deny, code: Reason.connectionRateExceeded, later: true };
}

/** One login on its way past its judges, one at a time. */
export class Attempt {
  private result: LoginResult = 'not judged';
  private hasEnded = false;
  private judge: string | undefined;
  private place: Place | undefined;
  private judgedSince = 0;

  constructor(
    private readonly client: Client,
    readonly guess: Guess,
    private readonly ledger: Ledger,
    /** Without them, nothing waits. */
    private readonly places: Places | undefined,
  ) {}

  /** Whether a further judge could still tell a guesser something. */
  get isOpen(): boolean {
    return this.result === 'not judged' || (this.result === 'passed' && this.guess.isExchange);
  }

  get isBeingJudged(): boolean {
    return this.judge !== undefined;
  }

  /** Waits for a place before this judge, if the credentials need one. */
  async approach(judge: string): Promise<Verdict> {
    const place = this.isOpen ? this.places?.enter(judge, this.guess, this.client) : undefined;
    try {
      const refusal = (await place?.refusal) ?? (this.hasEnded ? 'the client has left' : undefined);
      if (refusal !== undefined) return tryLater(refusal);
      this.judge = judge;
      this.place = place;
      this.judgedSince = performance.now();
      return undefined;
    } finally {
      if (this.place !== place) place?.leave(false);
    }
  }

  conclude(finding: Finding): void {
    const { judge, guess } = this;
    const isPass = finding === 'passed' || finding === 'no objection';
    if (finding === 'wrong') this.ledger.countWrong(guess);
    else if (isPass && judge !== undefined) this.ledger.notePass(judge, guess);
    if (finding !== 'no objection' && finding !== 'not judged') this.result = finding;
    this.judge = undefined;
    this.leave(isPass || finding === 'wrong');
  }

  /**
   * Its client has left before the answer. A guesser may, if the judge is slower to refuse than to accept, and so may a good
   * device in an outage. So it is not counted unless it left at once, but its place stays taken.
   */
  abandon(): void {
    if (performance.now() - this.judgedSince < LEAST_PATIENCE) this.conclude('wrong');
    else setTimeout(this.conclude.bind(this, 'not judged'), ABANDONED_PLACE_TIME).unref();
  }

  /** Gives up the place of a judge that takes longer than this. What it finds later still counts. */
  async within<Outcome>(milliseconds: number, judging: () => Outcome | Promise<Outcome>): Promise<Outcome> {
    const timer = this.place && setTimeout(this.leave.bind(this, false), milliseconds).unref();
    try {
      return await judging();
    } finally {
      clearTimeout(timer);
    }
  }

  /** No further judge is asked. One that is at work keeps its place, so that hanging up buys no more guesses. */
  end(): void {
    this.hasEnded = true;
  }

  private leave(isDecided: boolean): void {
    this.place?.leave(isDecided);
    this.place = undefined;
  }
}
