// Checks a shared subscription against the `deliver` rules, at the time of the SUBSCRIBE.
//
// The broker sends each message to only one member of a shared group, so a message that the proxy withholds from that
// member is lost to the whole group. The subscription is therefore refused if any rule might withhold one of its
// messages. There are no messages yet, so the rules are run on filters, each standing for all the topics it matches.

import { type Client, topicMatches } from '../../api.js';
import { intersect } from '../../names/filters.js';
import { EvaluationContext } from './evaluation-context.js';
import type { Rule } from '../load/rules-file.js';
import type { TopicPattern, TopicTemplate } from './topic-pattern.js';
import type { RuleSet } from './rule-set.js';
import { RuleEvaluationError } from '../evaluation-error.js';

/** A subscription is refused if renames turn it into more filters than this. */
const MAX_FILTERS = 256;
/** One step compares one short filter with one pattern, and takes under a microsecond. */
const STEPS_PER_SECOND = 500_000;
const CHARACTERS_PER_STEP = 16;

/**
 * Limits the work that one client's subscriptions can cause. One SUBSCRIBE can hold thousands of filters, and each is
 * compared with every rule.
 */
export class StepBudget {
  private remaining = STEPS_PER_SECOND;
  private refilledAt = performance.now();

  /** Refills the budget if a second has passed since the last refill. */
  renew(): this {
    const now = performance.now();
    if (now - this.refilledAt >= 1000) {
      this.remaining = STEPS_PER_SECOND;
      this.refilledAt = now;
    }
    return this;
  }

  /** Charges for comparing each filter with that many patterns. Returns false if the budget is used up. */
  spend(filters: Iterable<string>, patterns: number): boolean {
    for (const { length } of filters) this.remaining -= patterns * (1 + length / CHARACTERS_PER_STEP);
    return this.remaining >= 0;
  }
}

/**
 * Either the reason to refuse the subscription, or filters that cover every topic the device may receive through it.
 */
export type Prediction = string | string[];

export const TOO_COSTLY = 'its shared subscriptions are too many, or too long, to check against the rules';

function withheldBy({ label }: Rule): string {
  return `${label}: it may withhold a message, and a shared subscription must be readable in full`;
}

/** Whether the rule's client selectors and condition hold. Undefined if that depends on more than the client. */
function appliesTo(client: Client, { matchesClient, when }: Rule): boolean | undefined {
  if (!matchesClient(client)) return false;
  if (!when) return true;
  return [...when.reads].every((name) => name === 'client')
    ? Boolean(when(new EvaluationContext(client, undefined)))
    : undefined;
}

/**
 * Makes a filled template a valid filter. A level that contains a wildcard, such as `room-+`, becomes that wildcard,
 * and anything after a `#` is dropped.
 */
function widened(filled: string): string {
  return filled
    .replace(/[^/]+/g, (level) => /#/.exec(level)?.[0] ?? /\+/.exec(level)?.[0] ?? level)
    .replace(/#.*/s, '#');
}

export function predictDeliveries(
  set: RuleSet,
  client: Client,
  filter: string,
  budget: StepBudget,
): Prediction {
  // `pending` has the filters that later rules still apply to. `done` has those that skip the later rules, because of
  // `last` or `otherwise`.
  let pending = new Set([filter]);
  const done = new Set<string>();
  const renamed = (template: TopicTemplate, overlap: string, pattern: TopicPattern | undefined): string =>
    set.dialect.spell(widened(template.fill(client, overlap, pattern)), 'subscribe');

  /** Applies one rule to the pending filters. Returns false if it may withhold a message, or makes too many filters. */
  const applyRule = (rule: Rule, patterns: readonly (TopicPattern | undefined)[]): boolean => {
    const overlaps = [...pending].flatMap((pendingFilter) =>
      patterns.flatMap((pattern) => {
        const overlap = pattern ? intersect(pendingFilter, pattern.filter) : pendingFilter;
        return overlap === undefined ? [] : [{ pendingFilter, overlap, pattern }];
      }),
    );
    const applies = overlaps.length > 0 && appliesTo(client, rule);
    if (applies === false) return true;
    if (rule.deny !== undefined || (rule.schema && !rule.otherwise)) return false;
    if (!rule.rename && !rule.otherwise && !rule.isLast) return true;
    // A filter is dropped only if the rule is sure to apply to all of it. Otherwise both outcomes stay possible.
    for (const { pendingFilter, overlap } of overlaps)
      if (applies && topicMatches(overlap, pendingFilter)) pending.delete(pendingFilter);
    for (const { overlap, pattern } of overlaps) {
      if (rule.otherwise) done.add(renamed(rule.otherwise, overlap, pattern));
      (rule.isLast ? done : pending).add(rule.rename ? renamed(rule.rename, overlap, pattern) : overlap);
    }
    return pending.size + done.size <= MAX_FILTERS;
  };

  for (const { rule, patterns } of set.onDeliver) {
    if (!budget.spend(pending, patterns.length)) return TOO_COSTLY;
    try {
      if (!applyRule(rule, patterns)) return withheldBy(rule);
    } catch (error) {
      if (error instanceof RuleEvaluationError) return withheldBy(rule);
      throw error;
    }
  }

  // Two-way renames are undone after all the rules, whichever rule was the last.
  pending = new Set([...pending, ...done]);
  for (const reverse of set.reverseRenames.all.filter(({ rule }) => rule.matchesClient(client))) {
    if (!budget.spend(pending, 1)) return TOO_COSTLY;
    for (const pendingFilter of [...pending]) {
      const overlap = intersect(pendingFilter, reverse.pattern.filter);
      const trip =
        overlap === undefined
          ? undefined
          : set.reverseRenames.roundTrip(reverse, client, overlap, 'subscribe');
      if (!trip || intersect(pendingFilter, trip.brokerTopic) === undefined) continue;
      if (topicMatches(trip.brokerTopic, pendingFilter)) pending.delete(pendingFilter);
      pending.add(set.dialect.spell(trip.deviceTopic, 'subscribe'));
    }
    if (pending.size > MAX_FILTERS) return withheldBy(reverse.rule);
  }
  return [...pending];
}
