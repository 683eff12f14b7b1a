// The public handler API. A handler is an object of hooks: gates allow, deny or edit a packet, observers are notified
// of what happened, and `intercept` simulates network faults. docs/handlers.md is the reference.

import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Target } from '../transport/target.js';
import type { Packet } from '../wire/codec.js';
import type { MarkedDefect } from '../conformance/defect.js';
import type { PacketType, ProtocolVersion, QoS } from '../wire/frame.js';
import type { ConnectProperties, MessageProperties } from '../wire/property-table.js';
import type { CloseKind, CloseReason } from './close-reason.js';

export type { Target };

/** A gate's decision. Return nothing or `true` to allow, and `false` or `{ deny }` to deny. */
export type Verdict =
  // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a gate that returns nothing allows
  | void
  | boolean
  | {
      /** The reason for the denial. Observers and the log get it, but the device does not. */
      deny: string;
      /** A stable name for the cause, so that observers do not have to parse `deny`. */
      kind?: string | undefined;
      /** The MQTT 5 reason code. The default is 0x87 (Not authorized). */
      code?: number;
      /** Also closes the connection. */
      disconnect?: boolean;
      /** Closes the connection without acknowledging the packet, so that the client retries. Works on any gate. */
      later?: boolean;
    };
/** What a gate returns. While a promise is pending, the client's later packets in that direction wait. */
export type Gate = Verdict | Promise<Verdict>;

/**
 * Gates run before a packet is forwarded, and may edit their second argument. They run in the order of the handlers,
 * and the first denial wins. If a gate throws or times out, the connection is closed and the packet is not
 * acknowledged.
 */
export interface Gates {
  /** Runs for each new connection, before any MQTT packet is read. */
  authAccept(peer: Peer): Gate;
  /** Runs for the CONNECT, before the proxy connects to the broker. */
  authConnect(client: Client, request: ConnectRequest): Gate;
  /**
   * Runs for each AUTH with which an MQTT 5 client re-authenticates, if an `authConnect` gate has taken over its
   * Authentication Method by removing that from the CONNECT. The proxy answers the AUTH, and a denial closes the
   * connection.
   */
  authRenew(client: Client, renewal: Renewal): Gate;
  /** Runs for each message that the client publishes. It also runs for the will, with `message.will` set to true. */
  authPublish(client: Client, message: Message): Gate;
  /** Runs once for each topic filter in a SUBSCRIBE. */
  authSubscribe(client: Client, subscription: Subscription): Gate;
  /** Runs once for each topic filter in an UNSUBSCRIBE. */
  authUnsubscribe(client: Client, subscription: Subscription): Gate;
  /**
   * Runs for each message from the broker to the client. Handlers run in reverse order, so that each one sees the
   * same topic names in both directions.
   */
  authDeliver(client: Client, message: Message): Gate;
}

/** Observers are notified of what has happened. They cannot delay, change or break traffic. */
export interface Observers {
  /** Called when the broker has accepted the client. */
  connect(client: Client): void;
  /** Called when the `authRenew` gates have accepted an AUTH. */
  loginRenewed(client: Client): void;
  /** Called when a message has been forwarded to the broker. `message` includes the gates' edits. */
  publish(client: Client, message: Message): void;
  /** Called after a SUBACK, with the subscriptions that the broker granted. They include the gates' edits. */
  subscribe(client: Client, granted: Subscription[]): void;
  /**
   * Called after an UNSUBACK. `topics` lists the removed filters, and `left` has the same ones with their share
   * groups.
   */
  unsubscribe(client: Client, topics: string[], left: Subscription[]): void;
  /** Called exactly once for each client whose CONNECT was read, even if the client was refused. */
  disconnect(client: Client, reason: CloseReason): void;
  /** Called for every packet, in both directions. */
  packet(client: Client, event: PacketEvent): void;
  /** Called each time a gate denies something to a client. */
  denial(client: Client, denial: Denial): void;
  /** Called each time a rate limit makes the client's CONNECT or its messages wait. */
  rateLimitWait(client: Client, limit: RateLimit): void;
  /** Called when a connection ends before its CONNECT was read, so that there is no `Client` for it. */
  rejection(peer: Peer, reason: CloseReason): void;
  /** Called when a gate fails or an observer throws. `source` is a `Client` once the CONNECT has been read. */
  hookFailure(source: Peer | Client, failure: HookFailure): void;
  /** Called with the time that the proxy waited for an async gate, or for the broker's CONNACK (stage `broker`). */
  latency(source: Peer | Client, stage: GateName | 'broker', milliseconds: number): void;
}

/** The limits that slow a client down, and do not deny it anything. */
export type RateLimit = 'connect-rate' | 'publish-rate' | 'publish-rate-per-user';

/** An object with one or more hooks. See docs/handlers.md. */
export interface Handler extends Partial<Gates>, Partial<Observers> {
  /** Identifies the handler in denials and failures. */
  readonly name?: string;
  /**
   * Whether this handler's hooks need the whole payload. The default is true, so the proxy buffers each large message
   * completely. If no handler needs the payload of a message above 64 KiB, the message is streamed, and hooks see
   * only the start of the payload.
   */
  readonly needsPayload?: boolean | ((client: Client, topic: string, direction: Direction) => boolean);
  /**
   * Turns on protocol conformance checks, which set `defect` on packet events and close reasons.
   *
   * This handler's `packet` observer is then also called for packets that the proxy rejects, however malformed. For
   * an unreadable CONNECT, this handler gets `packet` and `disconnect` instead of `rejection`.
   */
  readonly needsDefects?: boolean;
  /**
   * Runs for every packet just before it is sent, after all gates. It can simulate a bad network: delay the packet by
   * returning a promise, drop or replace it, or cut the connection. `waited` is the time in milliseconds that the
   * packet has already been queued behind other packets that `intercept` delayed.
   */
  intercept?(client: Client, packet: Leaving, waited?: number): Interception | Promise<Interception>;
}

export type GateName = keyof Gates;
export type HookName = Exclude<keyof Handler, 'name' | 'needsPayload' | 'needsDefects'>;

/**
 * How the peer is connected. `stream` is a duplex stream passed to `handle()`. `http` and `https` are requests to the
 * HTTP front.
 */
export type Transport = 'tcp' | 'tls' | 'ws' | 'wss' | 'unix' | 'stream' | 'http' | 'https';

/** The remote end of an incoming connection. */
export interface Peer {
  /** The IP address, or empty if the transport has none. */
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
  /** The TLS client certificate. It is present only if it was verified. */
  readonly certificate?: X509Certificate | undefined;
  /**
   * The common name of a client certificate that a trusted proxy verified, or empty if it sent none. See the
   * listener's `certificateFromProxy`.
   */
  readonly proxiedCommonName?: string | undefined;
  /** The headers of the WebSocket upgrade or the HTTP request. */
  readonly headers?: IncomingHttpHeaders | undefined;
}

/** The rules by which a broker interprets topic names and filters. See docs/brokers.md. */
export type DialectName = (typeof DIALECT_NAMES)[number];
export const DIALECT_NAMES = ['standard', 'rabbitmq', 'activemq', 'emqx'] as const;

/** The built-in login methods. */
export type AuthMethod = 'certificate' | 'password' | 'jwt' | 'webhook';

/** A device whose CONNECT has been read. To change what the broker is told about it, edit the `ConnectRequest`. */
export interface Client extends Peer {
  /** A number that identifies this connection. It is unique within the process. */
  readonly connection: number;
  /** The client id that the device sent. It may be empty. */
  readonly id: string;
  /** The client id that an MQTT 5 broker assigned, if the device sent an empty one. */
  readonly assignedId: string | undefined;
  /** Whether the broker resumed an earlier session. It is false until the CONNACK arrives. */
  readonly sessionPresent: boolean;
  /**
   * Whether the CONNECT that was sent to the broker asked for a clean session. If it did not, the broker may have
   * resumed an old session even when `sessionPresent` is false.
   */
  readonly clean?: boolean | undefined;
  /** The rules by which this client's broker interprets topic names and filters. */
  readonly dialect?: DialectName | undefined;
  /** The URL of this client's broker, without the query string. Undefined until the proxy starts connecting to it. */
  readonly target: string | undefined;
  /**
   * The prefix that gates add to this client's topics, or '' if none. Undefined until the proxy starts connecting to
   * the broker.
   */
  readonly topicPrefix?: string | undefined;
  /** The user name. It is the device's unverified claim until an authenticating handler sets the verified name. */
  username: string | undefined;
  /** The built-in login method that the client passed. Undefined if it has passed none. */
  readonly authMethod: AuthMethod | undefined;
  /**
   * What that method verified: a token's payload, a certificate's names, or the `client_attrs` of a webhook's reply.
   * It is empty if there are none, and it changes when the client renews its token. Claims can be personal data.
   */
  readonly claims: Readonly<Record<string, unknown>>;
  /** The roles from the client's claims, and from `member` lines in the ACL file. They can change while it is connected. */
  readonly roles: readonly string[];
  readonly protocolVersion: ProtocolVersion;
  /** The keep-alive interval that the device asked for, in seconds. */
  readonly keepalive: number;
  /**
   * True if the connection is closed, or if the device hung up without sending anything after its CONNECT. Check it
   * before expensive work, such as hashing a password.
   */
  readonly hasLeft?: boolean | undefined;
  /** An object in which handlers can keep their own data for this connection. */
  readonly state: Record<string | symbol, unknown>;
  /** Closes the connection. `code` is the MQTT 5 reason code sent to the device. Observers get `reason` and `kind`. */
  close(reason?: string, code?: number, kind?: CloseKind): void;
  /** Closes the connection without the broker publishing the will. The device sees a lost connection and reconnects. */
  withdrawWill(reason: string): void;
  /**
   * Sends the device a message, as if from the broker. Returns false if the message cannot be sent now, and throws if
   * it is invalid.
   */
  deliver(message: NewMessage): boolean;
  /**
   * Sends the broker a message, as if from the device. Returns false if the message cannot be sent now, and throws if
   * it is invalid.
   */
  publish(message: NewMessage): boolean;
}

/**
 * A message for `client.deliver()` or `client.publish()`. It is sent at QoS 0 and skips the gates. No prefix or
 * rewrite is applied, so give the topic exactly as the receiver should see it.
 */
export interface NewMessage {
  topic: string;
  payload?: Uint8Array | string | undefined;
  retain?: boolean | undefined;
  /** Properties are sent only on MQTT 5 connections. */
  properties?: MessageProperties | undefined;
  /** Why the message is sent. The log and the inspector show this with the packet. */
  reason?: string | undefined;
}

/** A packet that is about to be sent, as `intercept` sees it. */
export type Leaving = Pick<PacketEvent, 'direction' | 'type' | 'topic' | 'qos' | 'packetId' | 'bytes'>;

/**
 * What `intercept` returns:
 * - Nothing: the next handler is called, and after the last one the packet is sent.
 * - `{ drop }`: the packet is discarded. The string gives the reason.
 * - `{ bytes }`: these bytes are sent instead of the packet, without validation.
 * - `{ cut, after }`: the first `after` bytes are sent (none by default), and then both connections are reset. The
 *   string gives the reason.
 */
// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- returning nothing lets the packet go
export type Interception = void | { drop: string } | { bytes: Uint8Array } | { cut: string; after?: number };

/** The CONNECT that the broker will get. `authConnect` may edit it. */
export interface ConnectRequest {
  clientId: string;
  username: string | undefined;
  password: Buffer | undefined;
  keepalive: number;
  clean: boolean;
  /** Properties are sent only on MQTT 5 connections. */
  properties: ConnectProperties;
  /**
   * Set this to send the client to a different broker. A plain URL uses the TLS and PROXY protocol settings of the
   * listener's default broker.
   */
  target: Target | undefined;
  /**
   * The prefix that gates add to this client's topics. The proxy removes it from the Response Information in the
   * broker's CONNACK.
   */
  topicPrefix?: string | undefined;
  /**
   * Set this when you replace the device's credentials with the proxy's own. If the broker refuses those, the device
   * is not at fault, so the proxy closes the connection without a CONNACK and the device retries.
   */
  hasProxyCredentials?: boolean | undefined;
}

/** The Authentication Method and Authentication Data of an AUTH. */
export interface Renewal {
  readonly method: string;
  readonly data: Buffer | undefined;
}

/** A published or delivered message, or a will. */
export interface Message {
  topic: string;
  /** For a streamed message, this holds only the start of the payload (32 KiB or more) and cannot be changed. */
  payload: Buffer;
  /** The length of the whole payload in bytes, even if the message is streamed. */
  readonly payloadSize: number;
  retain: boolean;
  /** Properties are sent only on MQTT 5 connections. */
  properties: MessageProperties;
  /** The same as `properties.responseTopic`, but the properties are not decoded if there is no Response Topic. */
  readonly responseTopic?: string | undefined;
  readonly qos: QoS;
  readonly dup: boolean;
  /** Whether this is the will from a CONNECT. */
  readonly will: boolean;
}

/** One topic filter of a SUBSCRIBE or an UNSUBSCRIBE. */
export interface Subscription {
  /** The filter, without a `$share/group/`, `$queue/` or `$local/` prefix. */
  topic: string;
  /** Always 0 in an UNSUBSCRIBE. */
  qos: QoS;
  /** The group name for a `$share/group/` prefix, `$queue` or `$local` for those prefixes, and otherwise undefined. */
  readonly share: string | undefined;
}

/** `uplink` is from the client to the broker, and `downlink` is from the broker to the client. */
export type Direction = 'uplink' | 'downlink';

/**
 * What the proxy did with a packet:
 * - `forwarded`: sent it on unchanged.
 * - `rewritten`: sent it on with changes.
 * - `denied`: refused it.
 * - `generated`: created the packet itself.
 * - `absorbed`: consumed it, because it answers a generated packet.
 * - `dropped`: discarded it, because `intercept` said so or the connection ended before it could be sent.
 */
export type Outcome = 'forwarded' | 'rewritten' | 'denied' | 'generated' | 'absorbed' | 'dropped';

/** What the gates decided about one filter of a SUBSCRIBE or an UNSUBSCRIBE. */
export interface FilterDecision {
  /** The filter as the client wrote it, with any `$share/` prefix. */
  readonly asked: string;
  /** The filter for the broker, after the gates' edits. Absent if the filter or its whole packet was denied. */
  readonly sent?: string | undefined;
  /** The QoS that the client asked for. It is 0 in an UNSUBSCRIBE. */
  readonly qos: QoS;
  /**
   * `unknown` means that the connection ended before the gates had finished, or that an older capture lacks the
   * result.
   */
  readonly outcome: 'allowed' | 'denied' | 'unknown';
  /**
   * For a denied filter, the reason. `reasonKind` is the denial's `kind`, and `handler` names the handler that denied
   * it.
   */
  readonly reason?: string | undefined;
  readonly reasonKind?: string | undefined;
  readonly handler?: string | undefined;
}

/** The actions that a check in audit-only mode can report. */
export type AuditedAction = Denial['action'] | 'accept';

/** A denial that was not enforced, because the check is in audit-only mode. */
interface Objection {
  readonly action: AuditedAction;
  readonly topic?: string | undefined;
  readonly handler?: string | undefined;
  /** Names the rule, such as `acl.conf:12`. */
  readonly reason: string;
}

/** The first denial of a packet that was not enforced, because the check is in audit-only mode. */
export interface WouldDeny extends Objection {
  /** Further unenforced denials for the same packet, such as for its other filters or its will. */
  readonly others?: readonly Objection[] | undefined;
}

/**
 * One packet and what the proxy did with it. The bytes and decoded packets are copies that are made on demand, with
 * passwords and authentication data masked.
 */
export interface PacketEvent {
  readonly direction: Direction;
  readonly type: PacketType;
  /** The size of the packet as it arrived, in bytes. */
  readonly size: number;
  readonly outcome: Outcome;
  /** Why the packet was denied, dropped or generated. For a rewritten packet, why a part of it was denied. */
  readonly reason: string | undefined;
  /** A stable name for that reason, if it has one: a denial's `kind`, or the code of the close that the packet caused. */
  readonly reasonKind?: string | undefined;
  /** The name of the handler that gave that reason, if a handler did. */
  readonly handler: string | undefined;
  /** The rules of a rules file that changed the packet, each with its name, file and line. */
  readonly rewrittenBy?: string | undefined;
  /** For a SUBSCRIBE or an UNSUBSCRIBE, the decision for each filter, in the client's order. */
  readonly filterDecisions?: readonly FilterDecision[] | undefined;
  /**
   * What checks in audit-only mode would have denied. Packets do not wait for an audited back end, such as a webhook,
   * so an answer that arrives later is not included.
   */
  readonly wouldDeny?: WouldDeny | undefined;
  /** A PUBLISH's topic as it arrived, with any alias resolved. */
  readonly topic: string | undefined;
  readonly qos: QoS | undefined;
  readonly packetId: number | undefined;
  /** The names of the packet's reason codes, after any rewrite. */
  readonly reasonNames: string[];
  /** The packet as it arrived, decoded by the mqtt-packet library. Undefined if it cannot be decoded. */
  readonly packet: Packet | undefined;
  /** For a rewritten packet, the packet as it arrived. */
  readonly before: Packet | undefined;
  /** For a rewritten packet, the packet as it was sent. */
  readonly after: Packet | undefined;
  /** The bytes of the packet as it arrived. For a streamed message, only the start. */
  readonly bytes: Buffer;
  /** For a rewritten packet, the bytes as they were sent. For a streamed message, only the start. */
  readonly bytesAfter: Buffer | undefined;
  /**
   * The MQTT rule that the packet violates, with offsets into `bytes`. Packets are checked only if some handler sets
   * `needsDefects`.
   */
  readonly defect?: MarkedDefect | undefined;
}

/** What a gate denied, and why. */
export interface Denial {
  readonly action: 'connect' | 'will' | 'publish' | 'subscribe' | 'unsubscribe' | 'deliver';
  /** The topic or filter as it arrived. */
  readonly topic: string | undefined;
  readonly reason: string;
  /** The `kind` that the gate gave, if any. */
  readonly kind?: string | undefined;
  readonly handler: string;
}

/** A hook threw, timed out, returned an invalid value or made an invalid edit. */
export interface HookFailure {
  readonly hook: HookName;
  /** The name of the handler. Undefined for an invalid edit, because edits are validated only after the last gate. */
  readonly handler: string | undefined;
  readonly message: string;
  readonly stack: string | undefined;
}
