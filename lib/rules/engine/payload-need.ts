import type { Client } from '../../api.js';
import { readName } from '../../names/broker-name.js';
import type { Rule } from '../load/rules-file.js';
import type { RuleSet } from './rule-set.js';
import { Unfit } from '../evaluation-error.js';

/** Each rename under a condition doubles the names. Beyond these, the payload is simply taken. */
const MAX_NAMES = 64;

function usesPayload({ schema, payload, when, userProperties = [] }: Rule): boolean {
  const expressions = [when, ...userProperties.map(([, value]) => value)];
  return (
    (schema ?? payload) !== undefined ||
    expressions.some((one) => one && (one.reads.has('payload') || one.reads.has('text')))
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

function needsPayloadUnder(set: RuleSet, client: Client, use: 'publish' | 'deliver', topic: string): boolean {
  const names = [{ name: topic, after: -1 }];
  for (const { name, after } of names) {
    for (const { rule, pattern } of set.candidatesFor(use, client, name)) {
      if (rule.index <= after || !rule.isFor(client)) continue;
      if (usesPayload(rule) || names.length > MAX_NAMES) return true;
      try {
        const renamed = rule.rename?.fill(client, name, pattern);
        if (renamed !== undefined && !rule.isLast)
          names.push({ name: set.dialect.spell(renamed, use), after: rule.index });
      } catch (error) {
        if (error instanceof Unfit) continue;
        throw error;
      }
      // Under an audit, the rules after a deny still apply, and a rule whose property fails is passed over.
      const alwaysApplies = !rule.when && rule.deny === undefined && !rule.userProperties?.length;
      if (alwaysApplies && (rule.isLast || rule.rename)) break;
    }
  }
  return false;
}
