// A message that is withheld from one member of a shared group is lost to them all. So what the rules would do with
// its deliveries is worked out when it subscribes: on filters, each of which stands for all the topics that it matches.

import { type Client, topicMatches } from '../../api.js';
import { intersect } from '../../names/filters.js';
import { Facts } from './facts.js';
import type { Rule } from './format.js';
import { type Pattern, type Template, Unfit } from './pattern.js';
import type { RuleSet } from './rule-set.js';

const MAX_FILTERS = 256;
const EVERYTHING = [undefined];

/** The rule that may withhold some, or else filters for all the names under which the device may get them. */
export type Foreseen = { readonly withheldBy: Rule } | { readonly filters: string[] };

/** Undefined if that depends on the message. */
function appliesTo(client: Client, { isFor, when }: Rule): boolean | undefined {
  if (!isFor(client)) return false;
  if (!when) return true;
  return [...when.reads].every((name) => name === 'client')
    ? Boolean(when(new Facts(client, undefined)))
    : undefined;
}

/** A wildcard that a template has put inside a level comes to stand for all of that level. */
function widened(filled: string): string {
  return filled
    .replace(/[^/]+/g, (level) => /#/.exec(level)?.[0] ?? /\+/.exec(level)?.[0] ?? level)
    .replace(/#.*/s, '#');
}

export function foresee(set: RuleSet, client: Client, filter: string): Foreseen {
  let running = new Set([filter]);
  const done = new Set<string>();
  const renamed = (template: Template, part: string, pattern: Pattern | undefined): string =>
    set.dialect.spell(widened(template.fill(client, part, pattern)), 'subscribe');

  /** Returns false if the rule may withhold a message. */
  const follow = (rule: Rule): boolean => {
    const patterns = rule.patterns.length > 0 ? rule.patterns.map((one) => one.in(set.dialect)) : EVERYTHING;
    const met = [...running].flatMap((whole) =>
      patterns.flatMap((pattern) => {
        const part = pattern ? intersect(whole, pattern.filter) : whole;
        return part === undefined ? [] : [{ whole, part, pattern }];
      }),
    );
    const applies = met.length > 0 && appliesTo(client, rule);
    if (applies === false) return true;
    if (rule.deny !== undefined || (rule.schema && !rule.otherwise)) return false;
    for (const { whole, part } of met) if (applies && topicMatches(part, whole)) running.delete(whole);
    for (const { part, pattern } of met) {
      if (rule.otherwise) done.add(renamed(rule.otherwise, part, pattern));
      (rule.isLast ? done : running).add(rule.rename ? renamed(rule.rename, part, pattern) : part);
    }
    return running.size + done.size <= MAX_FILTERS;
  };

  for (const rule of set.rules.filter(({ on }) => on.includes('deliver'))) {
    try {
      if (!follow(rule)) return { withheldBy: rule };
    } catch (error) {
      if (error instanceof Unfit) return { withheldBy: rule };
      throw error;
    }
  }

  running = new Set([...running, ...done]);
  for (const way of set.waysBack.all.filter(({ rule }) => rule.isFor(client))) {
    for (const whole of [...running]) {
      const part = intersect(whole, way.pattern.filter);
      const trip = part === undefined ? undefined : set.waysBack.thereAndBack(way, client, part, 'subscribe');
      if (!trip || intersect(whole, trip.again) === undefined) continue;
      if (topicMatches(trip.again, whole)) running.delete(whole);
      running.add(set.dialect.spell(trip.former, 'subscribe'));
    }
    if (running.size > MAX_FILTERS) return { withheldBy: way.rule };
  }
  return { filters: [...running] };
}
