import type { ProtocolVersion } from '../wire/frame.js';

const VERSION_NAMES = { 3: '3.1', 4: '3.1.1', 5: '5.0' } as const;
/** Marks something that the specification allows, but for which Mosquitto closes the connection. */
const MOSQUITTO = 'Mosquitto';
/** The version has no such rule. */
const NONE = undefined;

type Row = readonly [v3: string | undefined, v4: string | undefined, v5: string | undefined];

/**
 * Where MQTT 3.1, 3.1.1 and 5 state each rule: a numbered statement such as `4.7.3-1`, or else a section. A rule
 * applies only to the versions that have an entry.
 */
const CLAUSES = {
  packetType: ['2.1', '2.2.1', '2.1.2'],
  headerFlags: [MOSQUITTO, '2.2.2-1', '2.1.3-1'],
  pubrelFlags: ['3.6', '3.6.1-1', '3.6.1-1'],
  subscribeFlags: ['3.8', '3.8.1-1', '3.8.1-1'],
  unsubscribeFlags: ['3.10', '3.10.1-1', '3.10.1-1'],
  disconnectFlags: [MOSQUITTO, '3.14.1-1', '3.14.1-1'],
  authFlags: [NONE, NONE, '3.15.1-1'],
  remainingLength: ['2.1', '2.2.3', '2.1.4'],
  shortestInteger: [NONE, NONE, '1.5.5-1'],
  clientPacketSize: [NONE, NONE, '3.2.2-15'],
  brokerPacketSize: [NONE, NONE, '3.1.2-24'],

  utf8: ['2.5', '1.5.3-1', '1.5.4-1'],
  nul: [MOSQUITTO, '1.5.3-2', '1.5.4-2'],
  controlCharacter: [MOSQUITTO, '1.5.3', '1.5.4'],
  emptyTopic: ['appendix A', '4.7.3-1', '4.7.3-1'],
  topicWildcard: ['3.3', '3.3.2-2', '3.3.2-2'],
  willWildcard: ['appendix A', '4.7.1-1', '4.7.0-1'],
  responseWildcard: [NONE, NONE, '3.3.2-14'],
  multiLevelWildcard: ['appendix A', '4.7.1-2', '4.7.1-1'],
  singleLevelWildcard: ['appendix A', '4.7.1-3', '4.7.1-2'],
  topicLevels: [MOSQUITTO, MOSQUITTO, MOSQUITTO],

  clientPacketId: ['2.4', '2.3.1-1', '2.2.1-3'],
  brokerPacketId: ['2.4', '2.3.1-1', '2.2.1-4'],
  clientIdInUse: ['2.4', '2.3.1-2', '2.2.1-3'],
  brokerIdInUse: ['2.4', '2.3.1-4', '2.2.1-4'],
  ackPacketId: ['2.4', '2.3.1-6', '2.2.1-5'],
  subackPacketId: ['2.4', '2.3.1-7', '2.2.1-6'],
  ackType: ['4.1', '3.3.4-1', '3.3.4-1'],

  propertyId: [NONE, NONE, '2.2.2.2'],
  propertyLength: [NONE, NONE, '2.2.2.1'],
  problemInformation: [NONE, NONE, '3.1.2-29'],
  responseInformation: [NONE, NONE, '3.1.2-28'],

  secondConnect: ['3.1', '3.1.0-2', '3.1.0-2'],
  protocolName: ['2.2', '3.1.2-1', '3.1.2-1'],
  protocolLevel: ['2.2', '3.1.2-2', '3.1.2-2'],
  reservedConnectFlag: [NONE, '3.1.2-3', '3.1.2-3'],
  willQos: ['2.2', '3.1.2-14', '3.1.2-12'],
  qosWithoutWill: [NONE, '3.1.2-13', '3.1.2-11'],
  retainWithoutWill: [NONE, '3.1.2-15', '3.1.2-13'],
  missingClientId: ['3.1', '3.1.3-3', '3.1.3-3'],
  missingWill: ['2.2', '3.1.2-9', '3.1.2-9'],
  missingUserName: ['2.2', '3.1.2-19', '3.1.2-17'],
  missingPassword: ['2.2', '3.1.2-21', '3.1.2-19'],
  passwordWithoutUser: ['2.2', '3.1.2-22', NONE],
  emptyClientId: ['3.1', NONE, NONE],
  sessionWithoutId: [NONE, '3.1.3-7', NONE],
  roomForConnack: [NONE, NONE, MOSQUITTO],
  dataWithoutMethod: [NONE, NONE, '3.1.2.11.10'],

  connackFirst: ['3.2', '3.2.0-1', '3.2.0-1'],
  secondConnack: ['3.2', '3.2', '3.2.0-2'],
  connackFlags: [NONE, '3.2.2.1', '3.2.2-1'],
  sessionAfterClean: [NONE, '3.2.2-1', '3.2.2-2'],
  sessionWithRefusal: [NONE, '3.2.2-4', '3.2.2-6'],
  assignedId: [NONE, NONE, '3.2.2-16'],

  qos: ['2.1', '3.3.1-4', '3.3.1-4'],
  dupAtQos0: [NONE, '3.3.1-2', '3.3.1-2'],
  maximumQos: [NONE, NONE, '3.2.2-11'],
  retainAvailable: [NONE, NONE, '3.2.2-14'],
  aliasZero: [NONE, NONE, '3.3.2-8'],
  clientAliasMaximum: [NONE, NONE, '3.3.2-9'],
  brokerAliasMaximum: [NONE, NONE, '3.3.2-11'],
  unknownAlias: [NONE, NONE, '3.3.4'],
  clientSubscriptionId: [NONE, NONE, '3.3.4-6'],
  payloadFormat: [NONE, NONE, '3.3.2.3.2'],
  willPayloadFormat: [NONE, NONE, '3.1.3.2.3'],

  emptySubscribe: ['3.8', '3.8.3-3', '3.8.3-2'],
  emptyUnsubscribe: ['3.10', '3.10.3-2', '3.10.3-2'],
  requestedQos: ['3.8', '3.8.3-4', '3.8.3.1'],
  reservedOptions: [MOSQUITTO, '3.8.3-4', '3.8.3-5'],
  retainHandling: [NONE, NONE, '3.8.3.1'],
  sharedNoLocal: [NONE, NONE, '3.8.3-4'],
  emptyShareName: [MOSQUITTO, MOSQUITTO, '4.8.2-1'],
  shareName: [NONE, NONE, '4.8.2-2'],
  shareWithoutFilter: [MOSQUITTO, MOSQUITTO, '4.8.2-2'],
  bareShare: [MOSQUITTO, MOSQUITTO, MOSQUITTO],
  wildcardsAvailable: [NONE, NONE, '3.2.2.3.11'],
  subscriptionIdsAvailable: [NONE, NONE, '3.2.2.3.12'],
  sharesAvailable: [NONE, NONE, '3.2.2.3.13'],
  subackCount: ['3.9', '3.8.4-5', '3.8.4-6'],
  unsubackCount: [NONE, NONE, '3.11.3-1'],

  connackCode: ['3.2', '3.2.2.3', '3.2.2-8'],
  pubackCode: [NONE, NONE, '3.4.2-1'],
  pubrecCode: [NONE, NONE, '3.5.2-1'],
  pubrelCode: [NONE, NONE, '3.6.2-1'],
  pubcompCode: [NONE, NONE, '3.7.2-1'],
  // MQTT 3.1 has no failure code, but brokers send its clients the one from 3.1.1.
  subackCode: [NONE, '3.9.3-2', '3.9.3-2'],
  unsubackCode: [NONE, NONE, '3.11.3-2'],
  disconnectCode: [NONE, NONE, '3.14.2-1'],
  authCode: [NONE, NONE, '3.15.2-1'],

  brokerSessionExpiry: [NONE, NONE, '3.14.2-2'],
  lateSessionExpiry: [NONE, NONE, '3.14.2.2.2'],
  clientAuth: [NONE, NONE, '4.12.0-7'],
  brokerAuth: [NONE, NONE, '4.12.0-6'],
  authMethod: [NONE, NONE, '4.12.0-5'],
} satisfies Record<string, Row>;

export type Rule = keyof typeof CLAUSES;

export function versionName(version: ProtocolVersion): string {
  return `MQTT ${VERSION_NAMES[version]}`;
}

export function sectionOf(reference: string, version: ProtocolVersion): string {
  return `${versionName(version)} ${/^\d/.test(reference) ? 'section ' : ''}${reference}`;
}

export function clauseOf(rule: Rule, version: ProtocolVersion): string | undefined {
  const reference = CLAUSES[rule][version - 3];
  if (reference === NONE || reference === MOSQUITTO) return reference;
  return reference.includes('-') ? `MQTT-${reference}` : sectionOf(reference, version);
}
