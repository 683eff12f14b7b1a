// The rules for the packets that open, authenticate and end a connection.

import { type ConnectField, ConnectLayout, Flag, WILL_QOS_SHIFT } from '../wire/connect-layout.js';
import { hexOf, quote } from '../wire/quote.js';
import { checkPayloadFormat, checkProperties, forbid, type FoundProperties } from './property-rules.js';
import type { SenderLimits } from './sender.js';
import { checkCode, checkNotEmpty, checkText, checkTopic } from './field-rules.js';
import type { FieldReader } from './field-reader.js';

/** The size of Mosquitto's CONNACK. It disconnects a client whose Maximum Packet Size is smaller. */
const MOSQUITTO_CONNACK_SIZE = 11;

function checkProtocol(reader: FieldReader, { fields, level = 0 }: ConnectLayout): void {
  const { start = 0, end = 0 } = fields.get('protocol name') ?? {};
  const name = reader.buffer.toString('latin1', start, end);
  const needed = level === 3 ? 'MQIsdp' : 'MQTT';
  const isKnown = level >= 3 && level <= 5;
  if (name !== needed && (isKnown || name !== 'MQIsdp')) {
    const message = `'s protocol name is ${quote(reader.buffer.subarray(start, end))}, and ${isKnown ? `level ${level} needs` : 'must be'} "${needed}"`;
    reader.violation('protocolName', message, start, end + 1);
  }
  if (!isKnown)
    reader.violation(
      'protocolLevel',
      `'s protocol level is ${level}, and MQTT has only 3 (3.1), 4 (3.1.1) and 5`,
    );
}

function checkConnectFlags(reader: FieldReader, { flags, fields }: ConnectLayout): void {
  const at = (fields.get('protocol name')?.end ?? 0) + 1;
  const willQos = (flags >> WILL_QOS_SHIFT) & 3;
  if (flags & Flag.reserved)
    reader.violation('reservedConnectFlag', "'s reserved flag is set, and must be 0", at, at + 1);
  if (willQos === 3)
    reader.violation('willQos', "'s will has QoS 3, and there are only 0, 1 and 2", at, at + 1);
  if (!(flags & Flag.will)) {
    if (willQos > 0)
      reader.violation('qosWithoutWill', `has a Will QoS of ${willQos}, and no will`, at, at + 1);
    if (flags & Flag.willRetain)
      reader.violation('retainWithoutWill', 'has Will Retain set, and no will', at, at + 1);
  }
  if (flags & Flag.password && !(flags & Flag.username))
    reader.violation(
      'passwordWithoutUser',
      'has a password and no user name, which only MQTT 5 allows',
      at,
      at + 1,
    );
}

function methodIn({ buffer }: FieldReader, properties: FoundProperties): string | undefined {
  const method = properties.get('authenticationMethod');
  return method && buffer.toString('latin1', method.start, method.end);
}

function allows(properties: FoundProperties, name: string): boolean {
  return properties.get(name)?.value !== 0;
}

function recordLimits(terms: SenderLimits, properties: FoundProperties): void {
  terms.maximumPacketSize = properties.get('maximumPacketSize')?.value ?? Infinity;
  terms.topicAliasMaximum = properties.get('topicAliasMaximum')?.value ?? 0;
}

function recordConnect(
  reader: FieldReader,
  { flags, fields }: ConnectLayout,
  properties: FoundProperties,
): void {
  const { limits } = reader.sender.peer;
  const id = fields.get('client id');
  const authenticationMethod = methodIn(reader, properties);
  reader.sender.connect = {
    isClean: (flags & Flag.clean) !== 0,
    lacksPassword: (flags & Flag.password) !== 0 && !fields.has('password'),
    hasClientId: id?.start !== id?.end,
    sessionExpiry: properties.get('sessionExpiryInterval')?.value ?? 0,
    authenticationMethod,
    clientsMethod: reader.sender.connect?.clientsMethod ?? authenticationMethod,
  };
  recordLimits(limits, properties);
  limits.wantsProblemInformation = allows(properties, 'requestProblemInformation');
  limits.wantsResponseInformation = properties.get('requestResponseInformation')?.value === 1;
}

/** The field lengths are checked first, because the fields' contents mean nothing if the lengths are wrong. */
export function checkConnect(reader: FieldReader): void {
  const layout = new ConnectLayout();
  layout.readProtocol(reader);
  checkProtocol(reader, layout);
  layout.readRest(reader);
  reader.expectEnd();
  checkConnectFlags(reader, layout);

  // Moves the reader to where the field's check expects it: before a property block, or just after any other field.
  const seekTo = (field: ConnectField): boolean => {
    const span = layout.fields.get(field);
    if (!span) return false;
    reader.fieldStart = span.start;
    reader.offset = field.endsWith('properties') ? span.lengthStart : span.end;
    return true;
  };
  seekTo('properties');
  const properties = checkProperties(reader);
  if (!properties.has('authenticationMethod'))
    forbid(
      reader,
      properties.get('authenticationData'),
      'dataWithoutMethod',
      'has Authentication Data, and no method',
    );
  const size = properties.get('maximumPacketSize');
  if (size && size.value < MOSQUITTO_CONNACK_SIZE)
    forbid(
      reader,
      size,
      'roomForConnack',
      `'s Maximum Packet Size of ${size.value} leaves no room for a CONNACK`,
    );
  recordConnect(reader, layout, properties);

  seekTo('client id');
  checkText(reader, 'client id');
  if (reader.fieldStart === reader.offset) {
    reader.violation(
      'emptyClientId',
      "'s client id is empty, which MQTT 3.1 does not allow",
      reader.offset - 2,
    );
    if (!(layout.flags & Flag.clean))
      reader.violation(
        'sessionWithoutId',
        "'s client id is empty, which needs Clean Session to be set",
        reader.offset - 2,
      );
  }
  if (layout.flags & Flag.will) {
    seekTo('will properties');
    const willProperties = checkProperties(reader, 'will');
    seekTo('will topic');
    checkNotEmpty(reader, 'will topic');
    checkTopic(reader, 'will topic', 'willWildcard');
    seekTo('will payload');
    checkPayloadFormat(reader, willProperties, 'willPayloadFormat', 'will payload');
  }
  if (seekTo('user name')) checkText(reader, 'user name');
}

function checkMethod(reader: FieldReader, properties: FoundProperties): void {
  const { sender } = reader;
  const { connect } = sender.isClient ? sender : sender.peer;
  const expected = sender.isClient ? connect?.clientsMethod : connect?.authenticationMethod;
  if (!connect || methodIn(reader, properties) === expected) return;
  if (expected === undefined)
    reader.violationInFirstByte(
      sender.isClient ? 'clientAuth' : 'brokerAuth',
      'is part of an authentication exchange, but the CONNECT named no Authentication Method',
    );
  reader.violation('authMethod', "lacks the CONNECT's Authentication Method", reader.frame.body);
}

export function checkConnack(reader: FieldReader): void {
  const { frame, sender, version } = reader;
  const { limits, connect } = sender.peer;
  const flags = reader.uint8('flags');
  if (flags > 1) reader.violation('connackFlags', "'s reserved flags are set, and must be 0");
  // A broker that does not support MQTT 5 refuses with an MQTT 3 CONNACK.
  if (version === 5 && reader.end - frame.body === 2 && frame.buffer[reader.offset] !== 0) return;
  const isAccepted = checkCode(reader, 'connackCode') === 0;
  const properties = checkProperties(reader);
  reader.expectEnd();

  recordLimits(limits, properties);
  limits.maximumQos = properties.get('maximumQoS')?.value ?? 2;
  limits.hasRetain = allows(properties, 'retainAvailable');
  limits.hasWildcards = allows(properties, 'wildcardSubscriptionAvailable');
  limits.hasSubscriptionIds = allows(properties, 'subscriptionIdentifiersAvailable');
  limits.hasShares = allows(properties, 'sharedSubscriptionAvailable');

  if (flags === 1 && !isAccepted)
    reader.violation(
      'sessionWithRefusal',
      'refuses the connection, but has Session Present set',
      frame.body,
      frame.body + 1,
    );
  if (flags === 1 && connect?.isClean)
    reader.violation(
      'sessionAfterClean',
      'has Session Present set, and the CONNECT asked for a clean one',
      frame.body,
      frame.body + 1,
    );
  if (!isAccepted) return;
  if (connect?.hasClientId === false && !properties.has('assignedClientIdentifier'))
    reader.violation('assignedId', 'assigns no client id, and the CONNECT had none', frame.body);
  if (!sender.limits.wantsResponseInformation)
    forbid(
      reader,
      properties.get('responseInformation'),
      'responseInformation',
      'has Response Information, and the CONNECT asked for none',
    );
  checkMethod(reader, properties);
}

export function checkAuth(reader: FieldReader): void {
  const { sender } = reader;
  const code = reader.done ? 0 : checkCode(reader, 'authCode');
  if (code === (sender.isClient ? 0x00 : 0x19))
    reader.violation('authCode', `'s reason code is one that only a ${sender.peer.name} may send`);
  // An AUTH with no body means success, and has nothing more to check.
  if (reader.end === reader.frame.body) return;
  const properties = checkProperties(reader);
  reader.expectEnd();
  checkMethod(reader, properties);
}

/** The codes that MQTT 5's table 3-10 marks as sent by the server only, and the one that is the client's only. */
const BROKER_DISCONNECT_CODES = [
  0x87, 0x89, 0x8b, 0x8d, 0x8e, 0x8f, 0x9a, 0x9b, 0x9c, 0x9d, 0x9e, 0x9f, 0xa0, 0xa1, 0xa2,
];
const DISCONNECT_WITH_WILL = 0x04;

export function checkDisconnect(reader: FieldReader): void {
  const { sender } = reader;
  const code = reader.version === 5 && !reader.done ? checkCode(reader, 'disconnectCode') : 0;
  if (sender.isClient ? BROKER_DISCONNECT_CODES.includes(code) : code === DISCONNECT_WITH_WILL)
    reader.violation(
      'disconnectCode',
      `'s reason code ${hexOf(code)} is one that only a ${sender.peer.name} may send`,
    );
  const expiry = reader.done ? undefined : checkProperties(reader).get('sessionExpiryInterval');
  reader.expectEnd();
  if (!sender.isClient)
    forbid(
      reader,
      expiry,
      'brokerSessionExpiry',
      'has a Session Expiry Interval, which only a client may send',
    );
  else if (sender.connect?.sessionExpiry === 0 && expiry?.value !== 0)
    forbid(reader, expiry, 'lateSessionExpiry', "sets a Session Expiry Interval, and the CONNECT's was 0");
}
