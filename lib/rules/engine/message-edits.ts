// Applies a rule's changes to a message's payload, user properties and retain flag. Renames are in rule-set.ts.

import { isUtf8 } from 'node:buffer';
import type { Client, Message, Subscription } from '../../api.js';
import { ruleNotesOf } from '../../hooks/built-in-access.js';
import type { CostMeter } from '../../payload/cost-meter.js';
import { bytesOf, textOf } from '../cel/json-writer.js';
import type { Value } from '../cel/values.js';
import type { EvaluationContext } from './evaluation-context.js';
import type { Rule } from '../load/rules-file.js';
import { RuleEvaluationError } from '../evaluation-error.js';

const MAX_TEXT_BYTES = 65_535;

/**
 * An empty retained message only clears the topic's retained message, so its payload is neither validated nor changed.
 */
export function hasContent({ retain, payload }: Message): boolean {
  return !retain || payload.length > 0;
}

/** Converts an expression's result to the text of a user property. Null gives undefined, which removes the property. */
function propertyText(name: string, value: Value, work: CostMeter): string | undefined {
  if (value === null) return undefined;
  const text = textOf(value, work);
  if (/[\p{Cc}\p{Cs}\p{NChar}]/u.test(text) || Buffer.byteLength(text) > MAX_TEXT_BYTES)
    throw new RuleEvaluationError(`the value of ${name} is not legal in a property`);
  return text;
}

function setUserProperty({ properties }: Message, name: string, text: string | undefined): void {
  const others = Object.entries(properties.userProperties ?? {}).filter(([key]) => key !== name);
  properties.userProperties = Object.fromEntries(text === undefined ? others : [...others, [name, text]]);
}

/**
 * Evaluates all of the rule's expressions first, and only then changes the message. So each expression sees the same
 * message, and nothing has changed if one of them fails.
 */
export function editMessage(rule: Rule, client: Client, message: Message, context: EvaluationContext): void {
  const payload =
    rule.payload && hasContent(message)
      ? bytesOf(rule.payload(context), context.work, context.originalEscapes)
      : undefined;
  const userProperties =
    client.protocolVersion === 5
      ? rule.userProperties?.map(
          ([name, value]) => [name, propertyText(name, value(context), context.work)] as const,
        )
      : undefined;
  for (const [name, text] of userProperties ?? []) setUserProperty(message, name, text);
  if (payload) message.payload = payload;
  // A broker may refuse a payload that is marked as UTF-8 and is not.
  if (payload && message.properties.payloadFormatIndicator && !isUtf8(payload))
    message.properties.payloadFormatIndicator = false;
  if (rule.retain !== undefined) message.retain = rule.retain;
}

export function hasEdits({ rename, payload, userProperties, retain, maxQos }: Rule): boolean {
  return (rename ?? payload ?? userProperties ?? retain ?? maxQos) !== undefined;
}

/** Lets the packet's event name the rule. `divertedFor` says why the message went to the rule's `otherwise` topic. */
export function noteRewrite(subject: Message | Subscription, { label }: Rule, divertedFor?: string): void {
  const notes = ruleNotesOf(subject);
  if (!notes) return;
  notes.rewrittenBy = notes.rewrittenBy === undefined ? label : `${notes.rewrittenBy}; ${label}`;
  if (divertedFor !== undefined)
    notes.diversion = { handler: 'rules', kind: 'diverted', reason: divertedFor };
}

/** Returns a copy that rules can edit without affecting the original. */
export function copyOf(message: Message): Message {
  const { topic, payload, payloadSize, retain, qos, dup, will, properties } = message;
  return { topic, payload, payloadSize, retain, qos, dup, will, properties: { ...properties } };
}
