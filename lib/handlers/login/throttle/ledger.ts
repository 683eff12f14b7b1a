import { LRUCache } from 'lru-cache';
import type { Guess, Suspect } from './guess.js';

const WINDOW = 60_000;
/** For all records together, counting each fingerprint as one and each record as ten. */
const MAX_WEIGHT = { failures: 1_000_000, passes: 200_000 };

interface History {
  readonly seen: readonly { readonly fingerprint: number; readonly time: number }[];
  readonly bannedUntil?: number;
}

function histories(maxSize: number): LRUCache<string, History> {
  return new LRUCache({ maxSize, sizeCalculation: ({ seen }): number => 10 + seen.length });
}

function recent(history: History | undefined, except?: Guess): History['seen'] {
  const since = Date.now() - WINDOW;
  return history?.seen.filter((one) => one.time > since && one.fingerprint !== except?.fingerprint) ?? [];
}

function withGuess(history: History | undefined, guess: Guess): History['seen'] {
  return [...recent(history, guess), { fingerprint: guess.fingerprint, time: Date.now() }];
}

/** The last minute's distinct credentials, wrong and right, and the bans that the wrong ones have earned. */
export class Ledger {
  private readonly failures = histories(MAX_WEIGHT.failures);
  /** For each judge apart: what an open broker lets in has not passed a strict one. */
  private readonly passes = histories(MAX_WEIGHT.passes);

  constructor(private readonly banTime: number) {}

  /** Why the login is banned, if it is. Right credentials get no exception, or a ban would tell which they are. */
  banOf({ suspects }: Guess): string | undefined {
    const banned = suspects.find((suspect) => this.isBanned(suspect));
    return banned && `too many failed logins ${banned.description}`;
  }

  countWrong(guess: Guess): void {
    for (const suspect of guess.suspects) {
      if (this.isBanned(suspect)) continue;
      const seen = withGuess(this.failures.get(suspect.key), guess);
      const isOver = seen.length >= suspect.limit;
      this.failures.set(
        suspect.key,
        isOver ? { seen: [], bannedUntil: Date.now() + this.banTime } : { seen },
      );
    }
  }

  notePass(judge: string, guess: Guess): void {
    const [name, address] = guess.suspects;
    const key = `${name.key} ${judge}`;
    this.passes.set(key, { seen: withGuess(this.passes.get(key), guess).slice(-address.limit) });
  }

  /** Whether these credentials have just passed, or are counted already. To try them again is no new guess. */
  knows(judge: string, { suspects: [name], fingerprint }: Guess): boolean {
    const seen = [...this.passesOf(judge, name), ...recent(this.failures.get(name.key))];
    return seen.some((one) => one.fingerprint === fingerprint);
  }

  /** How many new guesses may be judged at once: those left before a ban, and more for a name with many right tokens. */
  roomOf(judge: string, suspect: Suspect): number {
    const left = suspect.limit - recent(this.failures.get(suspect.key)).length;
    return left + Math.max(this.passesOf(judge, suspect).length - 1, 0);
  }

  private passesOf(judge: string, { key }: Suspect): History['seen'] {
    return recent(this.passes.get(`${key} ${judge}`));
  }

  private isBanned({ key }: Suspect): boolean {
    return (this.failures.get(key)?.bannedUntil ?? 0) > Date.now();
  }
}
