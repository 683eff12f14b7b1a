// The rules for the packets that open, authenticate and end a connection.

import { type ConnectField, ConnectLayout, Flag, WILL_QOS_SHIFT } from '../wire/connect-layout.js';
import { quote } from '../wire/quote.js';
import { checkPayloadFormat, checkProperties, forbid, type FoundProperties } from './property-rules.js';
import type { Terms } from './sender.js';
import { checkCode, checkNotEmpty, checkText, checkTopic } from './field-rules.js';
import type { Walk } from './field-reader.js';

const MOSQUITTO_CONNACK_SIZE = 11;

function checkProtocol(walk: Walk, { fields, level = 0 }: ConnectLayout): void {
  const { start = 0, end = 0 } = fields.get('protocol name') ?? {};
  const name = walk.buffer.toString('latin1', start, end);
  const needed = level === 3 ? 'MQIsdp' : 'MQTT';
  const isKnown = level >= 3 && level <= 5;
  if (name !== needed && (isKnown || name !== 'MQIsdp')) {
    const words = `'s protocol name is ${quote(walk.buffer.subarray(start, end))}, and ${isKnown ? `level ${level} needs` : 'must be'} "${needed}"`;
    walk.breaks('protocolName', words, start, end + 1);
  }
  if (!isKnown)
    walk.breaks('protocolLevel', `'s protocol level is ${level}, and MQTT has only 3 (3.1), 4 (3.1.1) and 5`);
}

function checkConnectFlags(walk: Walk, { flags, fields }: ConnectLayout): void {
  const at = (fields.get('protocol name')?.end ?? 0) + 1;
  const willQos = (flags >> WILL_QOS_SHIFT) & 3;
  if (flags & Flag.reserved)
    walk.breaks('reservedConnectFlag', "'s reserved flag is set, and must be 0", at, at + 1);
  if (willQos === 3) walk.breaks('willQos', "'s will has QoS 3, and there are only 0, 1 and 2", at, at + 1);
  if (!(flags & Flag.will)) {
    if (willQos > 0) walk.breaks('qosWithoutWill', `has a Will QoS of ${willQos}, and no will`, at, at + 1);
    if (flags & Flag.willRetain)
      walk.breaks('retainWithoutWill', 'has Will Retain set, and no will', at, at + 1);
  }
  if (flags & Flag.password && !(flags & Flag.username))
    walk.breaks(
      'passwordWithoutUser',
      'has a password and no user name, which only MQTT 5 allows',
      at,
      at + 1,
    );
}

function methodIn({ buffer }: Walk, properties: FoundProperties): string | undefined {
  const method = properties.get('authenticationMethod');
  return method && buffer.toString('latin1', method.start, method.end);
}

function allows(properties: FoundProperties, name: string): boolean {
  return properties.get(name)?.value !== 0;
}

function noteLimits(terms: Terms, properties: FoundProperties): void {
  terms.maximumPacketSize = properties.get('maximumPacketSize')?.value ?? Infinity;
  terms.topicAliasMaximum = properties.get('topicAliasMaximum')?.value ?? 0;
}

function noteOpening(walk: Walk, { flags, fields }: ConnectLayout, properties: FoundProperties): void {
  const { terms } = walk.sender.peer;
  const id = fields.get('client id');
  walk.sender.opening = {
    isClean: (flags & Flag.clean) !== 0,
    lacksPassword: (flags & Flag.password) !== 0 && !fields.has('password'),
    hasClientId: id?.start !== id?.end,
    sessionExpiry: properties.get('sessionExpiryInterval')?.value ?? 0,
    authenticationMethod: methodIn(walk, properties),
  };
  noteLimits(terms, properties);
  terms.wantsProblemInformation = allows(properties, 'requestProblemInformation');
  terms.wantsResponseInformation = properties.get('requestResponseInformation')?.value === 1;
}

/** All lengths come first: where they are wrong, what seems to be a field is none. */
export function checkConnect(walk: Walk): void {
  const layout = new ConnectLayout();
  layout.readProtocol(walk);
  checkProtocol(walk, layout);
  layout.readRest(walk);
  walk.finish();
  checkConnectFlags(walk, layout);

  const revisit = (field: ConnectField): boolean => {
    const span = layout.fields.get(field);
    if (span)
      [walk.fieldStart, walk.offset] = [
        span.start,
        field.endsWith('properties') ? span.lengthStart : span.end,
      ];
    return span !== undefined;
  };
  revisit('properties');
  const properties = checkProperties(walk);
  if (!properties.has('authenticationMethod'))
    forbid(
      walk,
      properties.get('authenticationData'),
      'dataWithoutMethod',
      'has Authentication Data, and no method',
    );
  const size = properties.get('maximumPacketSize');
  if (size && size.value < MOSQUITTO_CONNACK_SIZE)
    forbid(
      walk,
      size,
      'roomForConnack',
      `'s Maximum Packet Size of ${size.value} leaves no room for a CONNACK`,
    );
  noteOpening(walk, layout, properties);

  revisit('client id');
  checkText(walk, 'client id');
  if (walk.fieldStart === walk.offset) {
    walk.breaks('emptyClientId', "'s client id is empty, which MQTT 3.1 does not allow", walk.offset - 2);
    if (!(layout.flags & Flag.clean))
      walk.breaks(
        'sessionWithoutId',
        "'s client id is empty, which needs Clean Session to be set",
        walk.offset - 2,
      );
  }
  if (layout.flags & Flag.will) {
    revisit('will properties');
    const willProperties = checkProperties(walk, 'will');
    revisit('will topic');
    checkNotEmpty(walk, 'will topic');
    checkTopic(walk, 'will topic', 'willWildcard');
    revisit('will payload');
    checkPayloadFormat(walk, willProperties, 'willPayloadFormat', 'will payload');
  }
  if (revisit('user name')) checkText(walk, 'user name');
}

function checkMethod(walk: Walk, properties: FoundProperties): void {
  const { sender } = walk;
  const { opening } = sender.isClient ? sender : sender.peer;
  if (!opening || methodIn(walk, properties) === opening.authenticationMethod) return;
  if (opening.authenticationMethod === undefined)
    walk.breaksFirstByte(
      sender.isClient ? 'clientAuth' : 'brokerAuth',
      'authenticates, and the CONNECT named no Authentication Method',
    );
  walk.breaks('authMethod', "lacks the CONNECT's Authentication Method", walk.frame.body);
}

export function checkConnack(walk: Walk): void {
  const { frame, sender, version } = walk;
  const { terms, opening } = sender.peer;
  const flags = walk.uint8('flags');
  if (flags > 1) walk.breaks('connackFlags', "'s reserved flags are set, and must be 0");
  // An older broker refuses MQTT 5 in its own format.
  if (version === 5 && walk.end - frame.body === 2 && frame.buffer[walk.offset] !== 0) return;
  const isAccepted = checkCode(walk, 'connackCode') === 0;
  const properties = checkProperties(walk);
  walk.finish();

  noteLimits(terms, properties);
  terms.maximumQos = properties.get('maximumQoS')?.value ?? 2;
  terms.hasRetain = allows(properties, 'retainAvailable');
  terms.hasWildcards = allows(properties, 'wildcardSubscriptionAvailable');
  terms.hasSubscriptionIds = allows(properties, 'subscriptionIdentifiersAvailable');
  terms.hasShares = allows(properties, 'sharedSubscriptionAvailable');

  if (flags === 1 && !isAccepted)
    walk.breaks('sessionWithRefusal', 'refuses, and has Session Present set', frame.body, frame.body + 1);
  if (flags === 1 && opening?.isClean)
    walk.breaks(
      'sessionAfterClean',
      'has Session Present set, and the CONNECT asked for a clean one',
      frame.body,
      frame.body + 1,
    );
  if (!isAccepted) return;
  if (opening?.hasClientId === false && !properties.has('assignedClientIdentifier'))
    walk.breaks('assignedId', 'assigns no client id, and the CONNECT had none', frame.body);
  if (!sender.terms.wantsResponseInformation)
    forbid(
      walk,
      properties.get('responseInformation'),
      'responseInformation',
      'has Response Information, and the CONNECT asked for none',
    );
  checkMethod(walk, properties);
}

export function checkAuth(walk: Walk): void {
  const { sender } = walk;
  const code = walk.done ? 0 : checkCode(walk, 'authCode');
  if (code === (sender.isClient ? 0x00 : 0x19))
    walk.breaks('authCode', `'s reason code is one that only a ${sender.peer.name} may send`);
  // The short form says that all is well, and no more.
  if (walk.end === walk.frame.body) return;
  const properties = checkProperties(walk);
  walk.finish();
  checkMethod(walk, properties);
}

export function checkDisconnect(walk: Walk): void {
  const { sender } = walk;
  if (walk.version === 5 && !walk.done) checkCode(walk, 'disconnectCode');
  const expiry = walk.done ? undefined : checkProperties(walk).get('sessionExpiryInterval');
  walk.finish();
  if (!sender.isClient)
    forbid(
      walk,
      expiry,
      'brokerSessionExpiry',
      'has a Session Expiry Interval, which only a client may send',
    );
  else if (sender.opening?.sessionExpiry === 0 && expiry?.value !== 0)
    forbid(walk, expiry, 'lateSessionExpiry', "sets a Session Expiry Interval, and the CONNECT's was 0");
}
