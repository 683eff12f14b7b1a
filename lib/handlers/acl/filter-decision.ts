// A filter matches endless topics, but rules can tell only a few kinds apart. Asking about one sample of each kind
// answers "can it match anything readable?" and "is all of it readable?" exactly.

import type { Subscription } from '../../api.js';
import { intersect } from '../../names/filters.js';
import { firstRule, type RuleLists } from './filter-list.js';
import type { Decision } from '../../policy/acl.js';

/** No real topic or rule holds U+0000, so only wildcards match this level. */
const ANY_LEVEL = '\0';

/** The filter's most general topic of each length that rules of up to `depth` levels can tell apart. */
function samplesOf(filter: string | undefined, depth: number): string[] {
  if (filter === undefined) return [];
  const levels = filter.split('/').map((level) => (level === '+' ? ANY_LEVEL : level));
  if (levels.at(-1) !== '#') return [levels.join('/')];
  levels.pop();
  const samples = [levels.join('/')];
  do {
    levels.push(ANY_LEVEL);
    samples.push(levels.join('/'));
  } while (levels.length <= depth);
  return samples.filter((topic) => topic !== '');
}

/** Allows a filter if any of it is readable, and a shared one if all is. Undefined if the rules leave that open. */
export function decideFilter(lists: RuleLists, { topic, share }: Subscription): Decision | undefined {
  const depth = Math.max(0, ...lists.map((list) => list.depth));
  // No rule can tell deeper levels apart, and a client must not choose how much work this is.
  const filter = topic.split('/', depth + 1).join('/');
  const decisionsOn = (part: string | undefined): (Decision | undefined)[] =>
    samplesOf(part, depth).map((sample) => firstRule(lists, sample));
  // Where the filter meets a grant, or a deny, that no earlier rule of the other kind hides.
  const firstEffective = (allow: boolean): Decision | undefined => {
    for (const rule of lists.flatMap(({ items }) => items)) {
      if (rule.allow !== allow) continue;
      const decision = decisionsOn(intersect(filter, rule.filter)).find((one) => one?.allow === allow);
      if (decision) return decision;
    }
    return undefined;
  };

  const overall = decisionsOn(filter);
  const whole = overall.every(Boolean) ? overall[0] : undefined;
  if (!/[+#]/.test(filter)) return whole;
  if (share === undefined) return overall.find((one) => one?.allow) ?? firstEffective(true) ?? whole;
  // A message withheld from one member of a group would be lost to them all.
  const denial = firstEffective(false);
  return denial
    ? { allow: false, rule: `${denial.rule}, and a shared subscription must be readable in full` }
    : whole;
}
