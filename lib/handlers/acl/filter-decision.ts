// Decides about a subscription from an ACL file's rules. A filter matches endless topics, but the rules can
// distinguish only a few kinds of them. Testing one sample topic of each kind tells exactly whether the filter matches
// anything readable, and whether everything it matches is readable.

import type { Subscription } from '../../api.js';
import { intersect } from '../../names/filters.js';
import { firstRule, type RuleLists } from './filter-list.js';
import type { Decision } from '../../policy/acl.js';

/** Stands for a level that no rule names. No topic or rule can contain U+0000, so only wildcards match it. */
const ANY_LEVEL = '\0';

/**
 * Sample topics of a filter, with ANY_LEVEL for each wildcard. A final `#` gives one sample for each length, up to one
 * level more than `depth`, which is the length of the longest rule.
 */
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

/**
 * Allows a plain subscription if any of its topics is readable, and a shared one only if all are. Undefined if the
 * rules do not decide.
 */
export function decideFilter(lists: RuleLists, { topic, share }: Subscription): Decision | undefined {
  const depth = Math.max(0, ...lists.map((list) => list.depth));
  // Levels below the longest rule make no difference, and are cut off so that a client cannot make this slow.
  const filter = topic.split('/', depth + 1).join('/');
  const decisionsOn = (part: string | undefined): (Decision | undefined)[] =>
    samplesOf(part, depth).map((sample) => firstRule(lists, sample));
  // The first grant (or deny) that decides about some topic of the filter, without being overridden by an earlier
  // rule.
  const firstEffective = (allow: boolean): Decision | undefined => {
    for (const rule of lists.flatMap(({ items }) => items)) {
      if (rule.allow !== allow) continue;
      const decision = decisionsOn(intersect(filter, rule.filter)).find(
        (decision) => decision?.allow === allow,
      );
      if (decision) return decision;
    }
    return undefined;
  };

  const ofSamples = decisionsOn(filter);
  const ofWholeFilter = ofSamples.every(Boolean) ? ofSamples[0] : undefined;
  if (!/[+#]/.test(filter)) return ofWholeFilter;
  if (share === undefined)
    return ofSamples.find((decision) => decision?.allow) ?? firstEffective(true) ?? ofWholeFilter;
  // A message withheld from one member of a group would be lost to them all.
  const denial = firstEffective(false);
  return denial
    ? { allow: false, rule: `${denial.rule}, and a shared subscription must be readable in full` }
    : ofWholeFilter;
}
