// A message that is withheld from one member of a shared group is lost to them all. So what the rules would do with
// its deliveries is worked out when it subscribes: on filters, each of which stands for all the topics that it matches.

import { type Client, topicMatches } from '../../api.js';
import { intersect } from '../../names/filters.js';
import { Facts } from './evaluation-context.js';
import type { Rule } from '../load/rules-file.js';
import type { Pattern, Template } from './topic-pattern.js';
import type { RuleSet } from './rule-set.js';
import { Unfit } from '../evaluation-error.js';

const MAX_FILTERS = 256;
/** A step is to lay one short filter against one pattern, and takes under a microsecond. */
const STEPS_PER_SECOND = 500_000;
const CHARACTERS_PER_STEP = 16;

/** The work that one client's subscriptions may cause. One SUBSCRIBE can hold thousands, each to meet every rule. */
export class Allowance {
  private left = STEPS_PER_SECOND;
  private since = performance.now();

  renew(): this {
    const now = performance.now();
    if (now - this.since >= 1000) [this.left, this.since] = [STEPS_PER_SECOND, now];
    return this;
  }

  /** Whether it has enough left to lay these filters against so many patterns. */
  covers(filters: Iterable<string>, patterns: number): boolean {
    for (const { length } of filters) this.left -= patterns * (1 + length / CHARACTERS_PER_STEP);
    return this.left >= 0;
  }
}

/** Why some may be withheld, or else filters for all the names under which the device may get them. */
export type Foreseen = string | string[];

export const TOO_COSTLY = 'its shared subscriptions are too many, or too long, to check against the rules';

function withheldBy({ label }: Rule): string {
  return `${label}: it may withhold a message, and a shared subscription must be readable in full`;
}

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

export function foresee(set: RuleSet, client: Client, filter: string, allowance: Allowance): Foreseen {
  let running = new Set([filter]);
  const done = new Set<string>();
  const renamed = (template: Template, part: string, pattern: Pattern | undefined): string =>
    set.dialect.spell(widened(template.fill(client, part, pattern)), 'subscribe');

  /** Returns false if the rule may withhold a message. */
  const follow = (rule: Rule, patterns: readonly (Pattern | undefined)[]): boolean => {
    const met = [...running].flatMap((whole) =>
      patterns.flatMap((pattern) => {
        const part = pattern ? intersect(whole, pattern.filter) : whole;
        return part === undefined ? [] : [{ whole, part, pattern }];
      }),
    );
    const applies = met.length > 0 && appliesTo(client, rule);
    if (applies === false) return true;
    if (rule.deny !== undefined || (rule.schema && !rule.otherwise)) return false;
    if (!rule.rename && !rule.otherwise && !rule.isLast) return true;
    for (const { whole, part } of met) if (applies && topicMatches(part, whole)) running.delete(whole);
    for (const { part, pattern } of met) {
      if (rule.otherwise) done.add(renamed(rule.otherwise, part, pattern));
      (rule.isLast ? done : running).add(rule.rename ? renamed(rule.rename, part, pattern) : part);
    }
    return running.size + done.size <= MAX_FILTERS;
  };

  for (const { rule, patterns } of set.onDeliver) {
    if (!allowance.covers(running, patterns.length)) return TOO_COSTLY;
    try {
      if (!follow(rule, patterns)) return withheldBy(rule);
    } catch (error) {
      if (error instanceof Unfit) return withheldBy(rule);
      throw error;
    }
  }

  running = new Set([...running, ...done]);
  for (const way of set.waysBack.all.filter(({ rule }) => rule.isFor(client))) {
    if (!allowance.covers(running, 1)) return TOO_COSTLY;
    for (const whole of [...running]) {
      const part = intersect(whole, way.pattern.filter);
      const trip = part === undefined ? undefined : set.waysBack.thereAndBack(way, client, part, 'subscribe');
      if (!trip || intersect(whole, trip.again) === undefined) continue;
      if (topicMatches(trip.again, whole)) running.delete(whole);
      running.add(set.dialect.spell(trip.former, 'subscribe'));
    }
    if (running.size > MAX_FILTERS) return withheldBy(way.rule);
  }
  return [...running];
}
