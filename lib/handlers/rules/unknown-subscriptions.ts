// A session that resumes after a restart, or on another replica, has subscriptions that this process has never seen.
// The rules cannot be asked about those, so they are asked about the topic of each delivery instead.

import { type Client, splitShare } from '../../api.js';
import { appliesTo } from './foresight.js';
import type { Rule } from './format.js';
import type { RuleSet } from './rule-set.js';
import { Unfit } from './unfit.js';

/** Undefined if that depends on the subscription, which is not known. */
function alwaysApplies(client: Client, rule: Rule): boolean | undefined {
  try {
    return appliesTo(client, rule);
  } catch (error) {
    if (error instanceof Unfit) return true;
    throw error;
  }
}

/** Whether a rule may have renamed some other filter to one that matches the topic. */
function mayLeadTo({ dialect }: RuleSet, { rename }: Rule, topic: string): boolean {
  if (!rename) return false;
  const fixedStart = splitShare(rename.text).topic.replace(/\/?(?:\$\{|[+#]).*/s, '');
  return topic.startsWith(dialect.spell(fixedStart, 'subscribe'));
}

/** The rule that denies this client a subscription to the topic, whatever its QoS. Undefined if that is not certain. */
export function denyingRule(set: RuleSet, client: Client, topic: string): Rule | undefined {
  for (const { rule } of set.candidatesFor('subscribe', client, topic)) {
    const applies = alwaysApplies(client, rule);
    if (rule.deny === undefined) {
      if (rule.isLast && applies !== false) return undefined;
    } else if (applies) {
      const bypassesIt = (other: Rule): boolean =>
        (other.isLast || other.index > rule.index) && other.isFor(client) && mayLeadTo(set, other, topic);
      return set.onSubscribe.some(bypassesIt) ? undefined : rule;
    }
  }
  return undefined;
}
