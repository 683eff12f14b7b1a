import { isUtf8 } from 'node:buffer';
import type { PacketType } from '../wire/frame.js';
import { type Property, PROPERTY_BY_ID } from '../wire/property-table.js';
import { hexOf } from '../wire/quote.js';
import { type Rule, sectionOf } from './clauses.js';
import { checkNotEmpty, checkText, checkTopic } from './field-rules.js';
import type { Walk } from './field-reader.js';

type Place = PacketType | 'will';

/** A property's number, or 0 if it has none, and where it lies. */
interface Found {
  readonly value: number;
  readonly start: number;
  readonly end: number;
}

/** By their names in property-table.ts. */
export type FoundProperties = ReadonlyMap<string, Found>;

const NONE: FoundProperties = new Map();
const MESSAGE = [
  'payloadFormatIndicator',
  'messageExpiryInterval',
  'contentType',
  'responseTopic',
  'correlationData',
];
const AUTHENTICATION = ['authenticationMethod', 'authenticationData'];
const BOTH_TERMS = [
  'sessionExpiryInterval',
  'receiveMaximum',
  'maximumPacketSize',
  'topicAliasMaximum',
  ...AUTHENTICATION,
];

/** MQTT 5, table 2-4: the section that lists each place's properties, and those beside User Property. */
const PLACES: Partial<Record<Place, readonly [section: string, names: readonly string[]]>> = {
  connect: ['3.1.2.11', [...BOTH_TERMS, 'requestResponseInformation', 'requestProblemInformation']],
  will: ['3.1.3.2', [...MESSAGE, 'willDelayInterval']],
  connack: [
    '3.2.2.3',
    [
      ...BOTH_TERMS,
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
const ALWAYS_EXPLAINED: readonly Place[] = ['publish', 'connack', 'disconnect'];

/** As the specification writes them. */
const TITLES = PROPERTY_BY_ID.map((property) =>
  property?.kind === 'pair'
    ? 'User Property'
    : property?.name.replace(/(?<!Qo)[A-Z]/g, ' $&').replace(/^./, (first) => first.toUpperCase()),
);

function readValue(walk: Walk, { kind }: Property, title: string): number {
  if (kind === 'boolean') return walk.uint8(title);
  if (kind === 'uint8' || kind === 'uint16' || kind === 'uint32' || kind === 'varint')
    return walk[kind](title);
  if (kind === 'pair') {
    walk.field(title);
    checkText(walk, 'User Property name');
  }
  walk.field(title);
  if (kind === 'topic') {
    checkNotEmpty(walk, title);
    checkTopic(walk, title, 'responseWildcard');
  } else if (kind !== 'binary') {
    checkText(walk, title);
  }
  return 0;
}

function checkProperty(walk: Walk, place: Place, end: number, found: Map<string, Found>): void {
  const { sender } = walk;
  const start = walk.offset;
  const id = walk.uint8('properties');
  const property = PROPERTY_BY_ID[id];
  if (!property) {
    // After a secret whose length is too short, this would be a byte of the secret.
    walk.breaks(
      'propertyId',
      `has an unknown property${found.has('authenticationData') ? '' : `, ${hexOf(id)}`}`,
    );
    return;
  }
  const { name, kind } = property;
  const title = TITLES[id] ?? name;
  const [section = '', names] = PLACES[place] ?? [];
  if (kind !== 'pair' && !names?.includes(name))
    walk.breaks('propertyId', `${place === 'will' ? "'s will " : ''}may not have the property ${title}`);
  const value = readValue(walk, property, title);
  if (walk.offset > end) walk.breaks('propertyLength', `'s ${title} runs past the Property Length`, start);

  const mayRepeat = kind === 'pair' || (kind === 'varint' && place === 'publish');
  if (found.has(name) && !mayRepeat)
    walk.breaksClause(sectionOf(section, 5), `has more than one ${title}`, start);
  if (value > 1 && (kind === 'boolean' || kind === 'uint8'))
    walk.breaksClause(sectionOf(section, 5), `'s ${title} is ${value}, and may only be 0 or 1`);
  if (value === 0 && property.isNeverZero)
    walk.breaksClause(sectionOf(section, 5), `'s ${title} may not be 0`);
  if (
    (kind === 'pair' || name === 'reasonString') &&
    !sender.terms.wantsProblemInformation &&
    !ALWAYS_EXPLAINED.includes(place)
  )
    walk.breaks(
      'problemInformation',
      `has a ${title}, and the CONNECT asked for no problem information`,
      start,
    );
  found.set(name, { value, start, end: walk.offset });
}

/** Walks a property block, if the version has them. */
export function checkProperties(walk: Walk, place: Place = walk.type): FoundProperties {
  const size = walk.version === 5 ? walk.varint('Property Length') : 0;
  if (size === 0) return NONE;
  const end = walk.offset + size;
  if (end > walk.end) walk.skip(size, 'properties');
  const found = new Map<string, Found>();
  for (let count = 0; walk.offset < end; count++) {
    walk.limitList(count);
    checkProperty(walk, place, end, found);
  }
  return found;
}

/** For a payload that the walk has just stepped over. */
export function checkPayloadFormat(walk: Walk, properties: FoundProperties, rule: Rule, what: string): void {
  const isText = properties.get('payloadFormatIndicator')?.value === 1;
  if (isText && !isUtf8(walk.buffer.subarray(walk.fieldStart, walk.offset)))
    walk.breaks(rule, `'s ${what} is not UTF-8, though its Payload Format Indicator says so`);
}

/** Breaks the rule if the property is there. */
export function forbid(walk: Walk, property: Found | undefined, rule: Rule, words: string): void {
  if (property) walk.breaks(rule, words, property.start, property.end);
}
