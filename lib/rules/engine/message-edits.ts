// What a rule does to a message, but for its topic.

import { isUtf8 } from 'node:buffer';
import type { Client, Message } from '../../api.js';
import type { Work } from '../../payload/work.js';
import { bytesOf, textOf } from '../cel/json-writer.js';
import type { Value } from '../cel/values.js';
import type { Facts } from './evaluation-context.js';
import type { Rule } from '../load/rules-file.js';
import { Unfit } from '../evaluation-error.js';

const MAX_TEXT_BYTES = 65_535;

/** An empty retained message clears a topic, and has no content to judge or to change. */
export function hasContent({ retain, payload }: Message): boolean {
  return !retain || payload.length > 0;
}

/** Undefined only removes the property. */
function propertyText(name: string, value: Value, work: Work): string | undefined {
  if (value === null) return undefined;
  const text = textOf(value, work);
  if (/[\p{Cc}\p{Cs}\p{NChar}]/u.test(text) || Buffer.byteLength(text) > MAX_TEXT_BYTES)
    throw new Unfit(`the value of ${name} is not legal in a property`);
  return text;
}

function stamp({ properties }: Message, name: string, text: string | undefined): void {
  const others = Object.entries(properties.userProperties ?? {}).filter(([key]) => key !== name);
  properties.userProperties = Object.fromEntries(text === undefined ? others : [...others, [name, text]]);
}

/** All of a rule's expressions see the message as the rule found it, and if one fails, nothing has changed. */
export function editMessage(rule: Rule, client: Client, message: Message, facts: Facts): void {
  const payload =
    rule.payload && hasContent(message)
      ? bytesOf(rule.payload(facts), facts.work, facts.spellings)
      : undefined;
  const stamps =
    client.protocolVersion === 5
      ? rule.userProperties?.map(
          ([name, value]) => [name, propertyText(name, value(facts), facts.work)] as const,
        )
      : undefined;
  for (const [name, text] of stamps ?? []) stamp(message, name, text);
  if (payload) message.payload = payload;
  // The broker may refuse bytes that claim to be text.
  if (payload && message.properties.payloadFormatIndicator && !isUtf8(payload))
    message.properties.payloadFormatIndicator = false;
  if (rule.retain !== undefined) message.retain = rule.retain;
}

/** A message that rules may edit to no effect. */
export function copyOf(message: Message): Message {
  const { topic, payload, payloadSize, retain, qos, dup, will, properties } = message;
  return { topic, payload, payloadSize, retain, qos, dup, will, properties: { ...properties } };
}
