/** A name that repeats has a list of values. */
export type UserProperties = Record<string, string | string[]>;

export interface MessageProperties {
  payloadFormatIndicator?: boolean;
  messageExpiryInterval?: number;
  contentType?: string;
  responseTopic?: string;
  correlationData?: Buffer;
  userProperties?: UserProperties;
  /** Deliveries only. */
  subscriptionIdentifier?: number | number[];
  /** Wills only. */
  willDelayInterval?: number;
}

export interface ConnectProperties {
  sessionExpiryInterval?: number;
  receiveMaximum?: number;
  maximumPacketSize?: number;
  topicAliasMaximum?: number;
  requestResponseInformation?: boolean;
  requestProblemInformation?: boolean;
  userProperties?: UserProperties;
  authenticationMethod?: string;
  authenticationData?: Buffer;
}

export type PropertyKind =
  'boolean' | 'uint8' | 'uint16' | 'uint32' | 'varint' | 'text' | 'topic' | 'binary' | 'pair';

/** The kinds of packet in which a hook may set a property. A `delivery` is a PUBLISH from the broker. */
export type PropertyScope = 'connect' | 'connack' | 'will' | 'publish' | 'delivery';

export interface Property {
  readonly id: number;
  readonly name: string;
  readonly kind: PropertyKind;
  readonly scopes: readonly PropertyScope[];
  readonly isNeverZero: boolean;
}

/** The size in bytes of each kind that has a fixed size. */
export const PROPERTY_SIZES: Partial<Record<PropertyKind, 1 | 2 | 4>> = {
  boolean: 1,
  uint8: 1,
  uint16: 2,
  uint32: 4,
};

const NEVER_ZERO = ['receiveMaximum', 'maximumPacketSize', 'subscriptionIdentifier'];
const MESSAGES: PropertyScope[] = ['will', 'publish', 'delivery'];

export const TOPIC_ALIAS = 0x23;

/** MQTT 5, table 2-4, under the names that mqtt-packet and MQTT.js use. */
const TABLE: [number, string, PropertyKind, PropertyScope[]?][] = [
  [0x01, 'payloadFormatIndicator', 'boolean', MESSAGES],
  [0x02, 'messageExpiryInterval', 'uint32', MESSAGES],
  [0x03, 'contentType', 'text', MESSAGES],
  [0x08, 'responseTopic', 'topic', MESSAGES],
  [0x09, 'correlationData', 'binary', MESSAGES],
  [0x0b, 'subscriptionIdentifier', 'varint', ['delivery']],
  [0x11, 'sessionExpiryInterval', 'uint32', ['connect']],
  [0x12, 'assignedClientIdentifier', 'text'],
  [0x13, 'serverKeepAlive', 'uint16'],
  [0x15, 'authenticationMethod', 'text', ['connect', 'connack']],
  [0x16, 'authenticationData', 'binary', ['connect']],
  [0x17, 'requestProblemInformation', 'boolean', ['connect']],
  [0x18, 'willDelayInterval', 'uint32', ['will']],
  [0x19, 'requestResponseInformation', 'boolean', ['connect']],
  [0x1a, 'responseInformation', 'text', ['connack']],
  [0x1c, 'serverReference', 'text'],
  [0x1f, 'reasonString', 'text'],
  [0x21, 'receiveMaximum', 'uint16', ['connect']],
  [0x22, 'topicAliasMaximum', 'uint16', ['connect']],
  [TOPIC_ALIAS, 'topicAlias', 'uint16'],
  [0x24, 'maximumQoS', 'uint8'],
  [0x25, 'retainAvailable', 'boolean'],
  [0x26, 'userProperties', 'pair', ['connect', ...MESSAGES]],
  [0x27, 'maximumPacketSize', 'uint32', ['connect']],
  [0x28, 'wildcardSubscriptionAvailable', 'boolean'],
  [0x29, 'subscriptionIdentifiersAvailable', 'boolean'],
  [0x2a, 'sharedSubscriptionAvailable', 'boolean'],
];

const PROPERTIES = TABLE.map(([id, name, kind, scopes = []]): Property => ({
  id,
  name,
  kind,
  scopes,
  isNeverZero: NEVER_ZERO.includes(name),
}));

export const PROPERTY_BY_NAME = new Map(PROPERTIES.map((property) => [property.name, property]));
export const PROPERTY_BY_ID = Array.from({ length: 0x2b }, (_, id) =>
  PROPERTIES.find((row) => row.id === id),
);
