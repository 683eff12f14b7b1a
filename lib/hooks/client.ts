import { NO_BYTES, type ProtocolVersion, WireError } from '../wire/frame.js';
import { editProperties } from '../wire/properties.js';
import { writePublish } from '../wire/publish.js';
import { checkedTopicName } from '../wire/topic-name.js';
import { checkedBoolean, checkedBytes } from '../wire/writer.js';
import {
  type AuditNotes,
  type BrokerSession,
  type ConnectionStats,
  type Identity,
  NO_IDENTITY,
  type SubscriptionTracker,
} from './built-in-access.js';
import { CloseError, type CloseKind, WillWithdrawal } from './close-reason.js';
import type { AuthMethod, Client, DialectName, Direction, NewMessage, Peer } from './handler.js';

/** The fields of the CONNECT that a Client exposes. */
interface ConnectFields {
  readonly clientId: string;
  readonly username: string | undefined;
  readonly version: ProtocolVersion;
  readonly keepalive: number;
}

/** The MQTT connection or HTTP request that a Client belongs to, and that carries out its methods. */
export interface ClientOwner {
  readonly hasClientLeft?: boolean;
  /** Absent until the broker has accepted the client. */
  readonly brokerSession?: BrokerSession | undefined;
  readonly stats?: ConnectionStats;
  fail(error: CloseError): void;
  /** Sends an encoded PUBLISH. Absent if there is no MQTT connection, as for an HTTP request. */
  inject?(direction: Direction, publish: Buffer, topic: string, reason: string): boolean;
}

let lastConnectionNumber = 0;

/** The implementation of the `Client` that is passed to hooks. */
export class ClientView implements Client {
  readonly address: string;
  readonly port: number;
  readonly transport: Peer['transport'];
  readonly certificate: Peer['certificate'];
  readonly proxiedCommonName: string | undefined;
  readonly headers: Peer['headers'];
  readonly connection = ++lastConnectionNumber;
  readonly id: string;
  assignedId: string | undefined = undefined;
  sessionPresent = false;
  clean: boolean | undefined = undefined;
  readonly dialect: DialectName;
  target: string | undefined = undefined;
  topicPrefix: string | undefined = undefined;
  username: string | undefined;
  readonly protocolVersion: ProtocolVersion;
  readonly keepalive: number;
  readonly state = {};
  readonly #owner: ClientOwner;
  #identity = NO_IDENTITY;
  #auditNotes: AuditNotes | undefined;
  #subscriptionTracker: SubscriptionTracker | undefined;

  constructor(peer: Peer, connect: ConnectFields, owner: ClientOwner, dialect: DialectName = 'standard') {
    this.address = peer.address;
    this.port = peer.port;
    this.transport = peer.transport;
    this.certificate = peer.certificate;
    this.proxiedCommonName = peer.proxiedCommonName;
    this.headers = peer.headers;
    this.id = connect.clientId;
    this.username = connect.username;
    this.protocolVersion = connect.version;
    this.keepalive = connect.keepalive;
    this.dialect = dialect;
    this.#owner = owner;
  }

  // These are accessors, so that a handler that copies or logs the client does not include its claims.
  get authMethod(): AuthMethod | undefined {
    return this.#identity.authMethod;
  }

  get claims(): Client['claims'] {
    return this.#identity.claims;
  }

  get roles(): readonly string[] {
    return this.#identity.roles;
  }

  set identity(identity: Identity) {
    this.#identity = identity;
  }

  get hasLeft(): boolean {
    return this.#owner.hasClientLeft ?? false;
  }

  get brokerSession(): BrokerSession | undefined {
    return this.#owner.brokerSession;
  }

  get stats(): ConnectionStats | undefined {
    return this.#owner.stats;
  }

  // This is an accessor, so that a handler that copies or logs the client does not include the subscription table.
  get subscriptionTracker(): SubscriptionTracker | undefined {
    return this.#subscriptionTracker;
  }

  set subscriptionTracker(tracker: SubscriptionTracker | undefined) {
    this.#subscriptionTracker = tracker;
  }

  get auditNotes(): AuditNotes | undefined {
    return this.#auditNotes;
  }

  set auditNotes(notes: AuditNotes | undefined) {
    this.#auditNotes = notes;
  }

  // This is an arrow function, because handlers pass it around as a callback.
  readonly close = (reason = 'closed by a handler', code?: number, kind?: CloseKind): void => {
    this.#owner.fail(new CloseError('closed-by-handler', 'proxy', reason, code).withKind(kind));
  };

  withdrawWill(reason: string): void {
    this.#owner.fail(new WillWithdrawal(reason));
  }

  deliver(message: NewMessage): boolean {
    return this.#inject('downlink', message);
  }

  publish(message: NewMessage): boolean {
    return this.#inject('uplink', message);
  }

  #inject(direction: Direction, message: NewMessage): boolean {
    const publish = encodeNewMessage(message, direction, this.protocolVersion);
    const { topic, reason = 'a handler sent it' } = message;
    if (typeof reason !== 'string') throw new TypeError('the message is illegal: its reason is not text');
    return this.#owner.inject?.(direction, publish, topic, reason) ?? false;
  }
}

/** Encodes a handler's message as a QoS 0 PUBLISH. Throws a TypeError that names any invalid field. */
function encodeNewMessage(message: NewMessage, direction: Direction, version: ProtocolVersion): Buffer {
  const { topic, payload = NO_BYTES, retain = false, properties } = message;
  try {
    const fields = {
      topic: checkedTopicName(topic),
      payload: checkedBytes(payload, 'payload'),
      retain: checkedBoolean(retain, 'retain flag'),
      properties: editProperties(NO_BYTES, properties, direction === 'uplink' ? 'publish' : 'delivery'),
    };
    return writePublish(fields, version);
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    throw new TypeError(`the message is illegal: ${error.message}`, { cause: error });
  }
}
