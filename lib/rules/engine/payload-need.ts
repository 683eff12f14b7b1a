// Decides from the topic alone whether the rules may need a message's payload. If they do not, a large message can be
// streamed instead of being held in memory.

import type { Client } from '../../api.js';
import { readName } from '../../names/broker-name.js';
import type { Rule } from '../load/rules-file.js';
import type { RuleSet } from './rule-set.js';
import { RuleEvaluationError } from '../evaluation-error.js';

/**
 * Each conditional rename can double the number of possible topics. Past this many, the payload is assumed to be
 * needed.
 */
const MAX_NAMES = 64;

function usesPayload({ schema, payload, when, userProperties = [] }: Rule): boolean {
  const expressions = [when, ...userProperties.map(([, value]) => value)];
  return (
    (schema ?? payload) !== undefined ||
    expressions.some(
      (expression) => expression && (expression.reads.has('payload') || expression.reads.has('text')),
    )
  );
}

/** Whether a rule that reads or sets the payload may apply to a message, under any name that the rules may give it. */
export function mayNeedPayload(
  set: RuleSet,
  client: Client,
  use: 'publish' | 'deliver',
  written: string,
): boolean {
  const { topic } = readName(set.dialect, use, { topic: written });
  return (
    needsPayloadUnder(set, client, use, topic) ||
    (topic !== written && needsPayloadUnder(set.asWritten, client, use, written))
  );
}

/** Follows every topic that the message may be renamed to. `after` is the index of the rule that gave it that topic. */
function needsPayloadUnder(set: RuleSet, client: Client, use: 'publish' | 'deliver', topic: string): boolean {
  const names = [{ name: topic, after: -1 }];
  for (const { name, after } of names) {
    for (const { rule, pattern } of set.candidatesFor(use, client, name)) {
      if (rule.index <= after || !rule.matchesClient(client)) continue;
      if (usesPayload(rule) || names.length > MAX_NAMES) return true;
      try {
        const renamed = rule.rename?.fill(client, name, pattern);
        if (renamed !== undefined && !rule.isLast)
          names.push({ name: set.dialect.spell(renamed, use), after: rule.index });
      } catch (error) {
        if (error instanceof RuleEvaluationError) continue;
        throw error;
      }
      // Later rules cannot see this topic if this rule is sure to rename it or to be the last. That is not sure for a
      // deny, or for a user property that may fail, because audit mode skips such a rule and goes on.
      const alwaysApplies = !rule.when && rule.deny === undefined && !rule.userProperties?.length;
      if (alwaysApplies && (rule.isLast || rule.rename)) break;
    }
  }
  return false;
}
