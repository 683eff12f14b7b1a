// The rules for MQTT 5 properties: which packets may have them, how often, and with what values.

import { isUtf8 } from 'node:buffer';
import type { PacketType } from '../wire/frame.js';
import { type Property, PROPERTY_BY_ID } from '../wire/property-table.js';
import { hexOf } from '../wire/quote.js';
import { type Rule, sectionOf } from './clauses.js';
import { checkNotEmpty, checkText, checkTopic } from './field-rules.js';
import type { FieldReader } from './field-reader.js';

type Container = PacketType | 'will';

/** A property's offsets, and its numeric value (0 if it is not numeric). */
interface FoundProperty {
  readonly value: number;
  readonly start: number;
  readonly end: number;
}

/** Keyed by the names in lib/wire/property-table.ts. */
export type FoundProperties = ReadonlyMap<string, FoundProperty>;

const NONE: FoundProperties = new Map();
const MESSAGE = [
  'payloadFormatIndicator',
  'messageExpiryInterval',
  'contentType',
  'responseTopic',
  'correlationData',
];
const AUTHENTICATION = ['authenticationMethod', 'authenticationData'];
const CONNECT_AND_CONNACK = [
  'sessionExpiryInterval',
  'receiveMaximum',
  'maximumPacketSize',
  'topicAliasMaximum',
  ...AUTHENTICATION,
];

/**
 * MQTT 5, table 2-4: for each packet type and the will, the section that lists its properties, and their names.
 * User Property is allowed everywhere, so it is not listed.
 */
const ALLOWED_PROPERTIES: Partial<Record<Container, readonly [section: string, names: readonly string[]]>> = {
  connect: ['3.1.2.11', [...CONNECT_AND_CONNACK, 'requestResponseInformation', 'requestProblemInformation']],
  will: ['3.1.3.2', [...MESSAGE, 'willDelayInterval']],
  connack: [
    '3.2.2.3',
    [
      ...CONNECT_AND_CONNACK,
      'maximumQoS',
      'retainAvailable',
      'assignedClientIdentifier',
      'reasonString',
      'wildcardSubscriptionAvailable',
      'subscriptionIdentifiersAvailable',
      'sharedSubscriptionAvailable',
      'serverKeepAlive',
      'responseInformation',
      'serverReference',
    ],
  ],
  publish: ['3.3.2.3', [...MESSAGE, 'topicAlias', 'subscriptionIdentifier']],
  puback: ['3.4.2.2', ['reasonString']],
  pubrec: ['3.5.2.2', ['reasonString']],
  pubrel: ['3.6.2.2', ['reasonString']],
  pubcomp: ['3.7.2.2', ['reasonString']],
  subscribe: ['3.8.2.1', ['subscriptionIdentifier']],
  suback: ['3.9.2.1', ['reasonString']],
  unsuback: ['3.11.2.1', ['reasonString']],
  disconnect: ['3.14.2.2', ['sessionExpiryInterval', 'reasonString', 'serverReference']],
  auth: ['3.15.2.2', [...AUTHENTICATION, 'reasonString']],
};
/** These may have a Reason String or user properties even if Request Problem Information is 0. */
const MAY_ALWAYS_REPORT_PROBLEMS: readonly Container[] = ['publish', 'connack', 'disconnect'];

/** Property names as the specification writes them, indexed by id. */
const TITLES = PROPERTY_BY_ID.map((property) =>
  property?.kind === 'pair'
    ? 'User Property'
    : property?.name.replace(/(?<!Qo)[A-Z]/g, ' $&').replace(/^./, (first) => first.toUpperCase()),
);

function readValue(reader: FieldReader, { kind }: Property, title: string): number {
  if (kind === 'boolean') return reader.uint8(title);
  if (kind === 'uint8' || kind === 'uint16' || kind === 'uint32' || kind === 'varint')
    return reader[kind](title);
  if (kind === 'pair') {
    reader.field(title);
    checkText(reader, 'User Property name');
  }
  reader.field(title);
  if (kind === 'topic') {
    checkNotEmpty(reader, title);
    checkTopic(reader, title, 'responseWildcard');
  } else if (kind !== 'binary') {
    checkText(reader, title);
  }
  return 0;
}

function checkProperty(
  reader: FieldReader,
  container: Container,
  end: number,
  found: Map<string, FoundProperty>,
): void {
  const { sender } = reader;
  const start = reader.offset;
  const id = reader.uint8('properties');
  const property = PROPERTY_BY_ID[id];
  if (!property) {
    // The id is not shown after Authentication Data. If that field's length is too short, this byte is part of the
    // secret.
    reader.violation(
      'propertyId',
      `has an unknown property${found.has('authenticationData') ? '' : `, ${hexOf(id)}`}`,
    );
    return;
  }
  const { name, kind } = property;
  const title = TITLES[id] ?? name;
  const [section = '', names] = ALLOWED_PROPERTIES[container] ?? [];
  if (kind !== 'pair' && !names?.includes(name))
    reader.violation(
      'propertyId',
      `${container === 'will' ? "'s will " : ''}may not have the property ${title}`,
    );
  const value = readValue(reader, property, title);
  if (reader.offset > end)
    reader.violation('propertyLength', `'s ${title} runs past the Property Length`, start);

  const mayRepeat = kind === 'pair' || (kind === 'varint' && container === 'publish');
  if (found.has(name) && !mayRepeat)
    reader.violationOfClause(sectionOf(section, 5), `has more than one ${title}`, start);
  if (value > 1 && (kind === 'boolean' || kind === 'uint8'))
    reader.violationOfClause(sectionOf(section, 5), `'s ${title} is ${value}, and may only be 0 or 1`);
  if (value === 0 && property.isNeverZero)
    reader.violationOfClause(sectionOf(section, 5), `'s ${title} may not be 0`);
  if (
    (kind === 'pair' || name === 'reasonString') &&
    !sender.limits.wantsProblemInformation &&
    !MAY_ALWAYS_REPORT_PROBLEMS.includes(container)
  )
    reader.violation(
      'problemInformation',
      `has a ${title}, and the CONNECT asked for no problem information`,
      start,
    );
  found.set(name, { value, start, end: reader.offset });
}

/** Reads and checks a property block. Before MQTT 5 there is none, and it reads nothing. */
export function checkProperties(reader: FieldReader, container: Container = reader.type): FoundProperties {
  const size = reader.version === 5 ? reader.varint('Property Length') : 0;
  if (size === 0) return NONE;
  const end = reader.offset + size;
  if (end > reader.end) reader.skip(size, 'properties');
  const found = new Map<string, FoundProperty>();
  for (let count = 0; reader.offset < end; count++) {
    reader.limitList(count);
    checkProperty(reader, container, end, found);
  }
  return found;
}

/** Checks the payload that the reader has just skipped against its Payload Format Indicator. */
export function checkPayloadFormat(
  reader: FieldReader,
  properties: FoundProperties,
  rule: Rule,
  what: string,
): void {
  const isText = properties.get('payloadFormatIndicator')?.value === 1;
  if (isText && !isUtf8(reader.buffer.subarray(reader.fieldStart, reader.offset)))
    reader.violation(rule, `'s ${what} is not UTF-8, though its Payload Format Indicator says so`);
}

/** Reports a violation of `rule` if the property is present. */
export function forbid(
  reader: FieldReader,
  property: FoundProperty | undefined,
  rule: Rule,
  message: string,
): void {
  if (property) reader.violation(rule, message, property.start, property.end);
}
