import type { Client } from '../../api.js';
import type { Dialect } from '../../names/dialects.js';
import { intersect } from '../../names/filters.js';
import { claimPathOf, placeholderName } from '../../names/placeholder-syntax.js';
import { claimProblem, fitsLevel, placeholderValues } from '../../policy/placeholders.js';
import type { Decision } from '../../policy/acl.js';

const MAX_ADDED_LEVELS = 16;
/** How many filters the lists in one client's claims may add to an ACL. */
const MAX_LISTED_FILTERS = 2000;
/** Stands for any value of a placeholder. No topic or rule can contain U+0000. */
const ANY = '\0';

interface Rule extends Decision {
  readonly filter: string;
}

/** One value for each placeholder of a rule, by the placeholder as it is written. */
type Choice = Readonly<Record<string, string>>;

/** A grant that a claim could not fill, or could fill only in part. */
export interface LostGrant {
  /** Matches every topic that the grant could have allowed. */
  readonly filter: string;
  readonly cause: string;
}

function choicesOf(values: ReadonlyMap<string, readonly string[]>): Choice[] {
  let choices: Choice[] = [{}];
  for (const [written, items] of values)
    choices = choices.flatMap((choice) => items.map((item) => ({ ...choice, [written]: item })));
  return choices;
}

/**
 * Fills the placeholders of one ACL's rules for one client. A value that is missing or unsafe never widens a right: it
 * fills no grant, and in a deny such a claim matches any level.
 */
export class RuleFiller {
  readonly lostGrants: LostGrant[] = [];
  private room = MAX_LISTED_FILTERS;

  constructor(
    private readonly client: Client,
    private readonly placeholder: RegExp,
    private readonly dialect: Dialect,
  ) {}

  /** Returns a copy of the rule for each item of the lists that it uses, with the filter as the broker reads it. */
  fill<Filled extends Rule>(rule: Filled): Filled[] {
    const filters = rule.allow ? this.fillGrant(rule) : this.fillDeny(rule.filter);
    return filters.map((filter) => ({ ...rule, filter }));
  }

  private fillGrant({ filter, rule }: Rule): string[] {
    const { client, dialect } = this;
    const lose = (cause: string): void => {
      const anyValue = this.spell(filter.replace(this.placeholder, ANY));
      this.lostGrants.push({ filter: anyValue, cause: `${rule} does not apply, because ${cause}` });
    };
    const values = new Map<string, string[]>();
    for (const { 0: written, index } of filter.matchAll(this.placeholder)) {
      const name = placeholderName(written);
      const all = values.get(written) ?? placeholderValues(client, name);
      const safe = all.filter((value) => fitsLevel(filter.slice(0, index), value, dialect));
      const path = claimPathOf(name);
      if (path !== undefined && safe.length < Math.max(all.length, 1))
        lose(claimProblem(client, path, false));
      values.set(written, safe);
    }
    if (this.takeRoom(values))
      return choicesOf(values).map((choice) => this.spell(this.substitute(filter, choice)));
    lose(`the client's claims would give more than ${MAX_LISTED_FILTERS} filters`);
    return [];
  }

  /** Unlike a grant, a deny is also filled with a value that contains `/`, or it would allow what it forbids. */
  private fillDeny(filter: string): string[] {
    const values = new Map<string, string[]>();
    for (const { 0: written, index } of filter.matchAll(this.placeholder)) {
      if (values.has(written)) continue;
      const name = placeholderName(written);
      const all = placeholderValues(this.client, name);
      const usable = all.filter((value): value is string => value !== undefined && !/^$|[+#]/.test(value));
      const isSafe =
        all.length > 0 && all.every((value) => fitsLevel(filter.slice(0, index), value, this.dialect));
      // As in Mosquitto, a deny with `%u` does not apply to a client that has no user name.
      values.set(written, isSafe || claimPathOf(name) === undefined ? usable : [...usable, ANY]);
    }
    if (!this.takeRoom(values))
      for (const [written, items] of values) if (items.length > 1) values.set(written, [ANY]);

    // Deep rules are slow to check, and the client chooses the value. So a deny that would get too deep is widened to
    // everything below the levels before the placeholder.
    const maxDepth = this.spell(filter.replace(this.placeholder, ANY)).split('/').length + MAX_ADDED_LEVELS;
    return choicesOf(values).map((choice) => {
      const filled = this.spell(this.substitute(filter, choice));
      if (filled.split('/').length <= maxDepth) return filled;
      return this.spell(filter.slice(0, filter.search(this.placeholder)).replace(/[^/]*$/, '#'));
    });
  }

  private takeRoom(values: ReadonlyMap<string, readonly string[]>): boolean {
    const count = [...values.values()].reduce((product, { length }) => product * length, 1);
    if (count <= 1) return true;
    if (count > this.room) return false;
    this.room -= count;
    return true;
  }

  private substitute(filter: string, choice: Choice): string {
    return filter.replace(this.placeholder, (written) => choice[written] ?? ANY);
  }

  /** The filter as the broker reads it, with `+` for each level that may hold any value. */
  private spell(filter: string): string {
    const spelled = this.dialect.spell(filter, 'subscribe');
    if (!spelled.includes(ANY)) return spelled;
    return spelled
      .split('/')
      .map((level) => (level.includes(ANY) ? '+' : level))
      .join('/');
  }
}

/** The cause of the first lost grant that could have allowed the topic or filter, as a list that may be empty. */
export function lostGrantFor(lostGrants: readonly LostGrant[], topic: string): string[] {
  const lost = lostGrants.find(({ filter }) => intersect(filter, topic) !== undefined);
  return lost ? [lost.cause] : [];
}
