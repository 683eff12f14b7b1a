// The contract between the proxy and its handlers. docs/handlers.md is the guide to it.

import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Target } from '../transport/target.js';
import type { Packet } from '../wire/codec.js';
import type { MarkedDefect } from '../conformance/defect.js';
import type { PacketType, ProtocolVersion, QoS } from '../wire/frame.js';
import type { ConnectProperties, MessageProperties } from '../wire/property-table.js';
import type { CloseKind, CloseReason } from './close-reason.js';

export type { Target };

/**
 * Nothing or `true` allows; `false` or `{ deny }` denies. `code` is an MQTT 5 reason code. With `later`, on any
 * gate, the connection is closed and nothing is acknowledged, so that the client tries again. `kind` names the
 * cause for observers, which should not have to parse `deny`.
 */
export type Verdict =
  // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a gate that returns nothing allows
  | void
  | boolean
  | {
      deny: string;
      kind?: string | undefined;
      code?: number;
      disconnect?: boolean;
      later?: boolean;
    };
export type Gate = Verdict | Promise<Verdict>;

/** Gates run before a packet goes on, and may edit their second argument. */
export interface Gates {
  /** Before any MQTT is read. */
  authAccept(peer: Peer): Gate;
  authConnect(client: Client, request: ConnectRequest): Gate;
  /** The will too, with `message.will` true. */
  authPublish(client: Client, message: Message): Gate;
  /** Once for each filter. */
  authSubscribe(client: Client, subscription: Subscription): Gate;
  /** Once for each filter. */
  authUnsubscribe(client: Client, subscription: Subscription): Gate;
  /** From the broker to the client. Handlers run in reverse order. */
  authDeliver(client: Client, message: Message): Gate;
}

/** Observers report what happened. They cannot delay, change or break traffic. */
export interface Observers {
  /** The broker accepted the client. */
  connect(client: Client): void;
  /** The message was handed to the broker. */
  publish(client: Client, message: Message): void;
  /** The broker granted these, as the gates left them. */
  subscribe(client: Client, granted: Subscription[]): void;
  /** `left` has the same filters, with their share groups. */
  unsubscribe(client: Client, topics: string[], left: Subscription[]): void;
  /** Exactly once for each client whose CONNECT was read. */
  disconnect(client: Client, reason: CloseReason): void;
  /** Every packet, both ways. */
  packet(client: Client, event: PacketEvent): void;
  /** A gate denied something to a client. */
  denial(client: Client, denial: Denial): void;
  /** A connection ended before its CONNECT was read, so it never became a client. */
  rejection(peer: Peer, reason: CloseReason): void;
  /** A gate failed or an observer threw. `source` is a Client if there is one. */
  hookFailure(source: Peer | Client, failure: HookFailure): void;
  /** The proxy waited this long for an async gate, or for the broker's CONNACK. */
  latency(source: Peer | Client, stage: GateName | 'broker', milliseconds: number): void;
}

export interface Handler extends Partial<Gates>, Partial<Observers> {
  /** Names the handler in denials and failures. */
  readonly name?: string;
  /**
   * Whether its hooks need all of a payload. By default they do, and a message above 64 KiB is held whole. If no handler
   * needs it, such a message is streamed, and hooks see only its start.
   */
  readonly needsPayload?: boolean | ((client: Client, topic: string, direction: Direction) => boolean);
  /**
   * Has packets and closes given their `defect`. Its `packet` also hears of those that the proxy rejects, however malformed.
   * To it, the sender of an unreadable CONNECT is a client, and ends with `disconnect` in place of `rejection`.
   */
  readonly needsDefects?: boolean;
  /**
   * Sees every packet as it is about to leave, after all gates, and can delay, drop or cut it as a network would.
   * `waited` is the milliseconds that the packet has already spent behind others that `intercept` delayed.
   */
  intercept?(client: Client, packet: Leaving, waited?: number): Interception | Promise<Interception>;
}

export type GateName = keyof Gates;
export type HookName = Exclude<keyof Handler, 'name' | 'needsPayload' | 'needsDefects'>;

/** `stream` is a duplex given to `handle()`; `http` and `https` are requests to the HTTP front. */
export type Transport = 'tcp' | 'tls' | 'ws' | 'wss' | 'unix' | 'stream' | 'http' | 'https';

export interface Peer {
  /** The IP address, or empty if the transport has none. */
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
  /** Present only if it was verified. */
  readonly certificate?: X509Certificate | undefined;
  /** The headers of the WebSocket upgrade or the HTTP request. */
  readonly headers?: IncomingHttpHeaders | undefined;
}

/** How a broker reads names. */
export type DialectName = (typeof DIALECT_NAMES)[number];
export const DIALECT_NAMES = ['standard', 'rabbitmq', 'activemq', 'emqx'] as const;

/** Who the device is. What the broker is told is the ConnectRequest. */
export interface Client extends Peer {
  /** A number that no other connection of this process has. */
  readonly connection: number;
  /** The client id that the device sent. It may be empty. */
  readonly id: string;
  /** The id that an MQTT 5 broker gave a client that sent none. */
  readonly assignedId: string | undefined;
  /** Whether the broker resumed an earlier session. False until its CONNACK. */
  readonly sessionPresent: boolean;
  /** Whether it asked the broker for a new session. If not, it may get an old one, whatever the CONNACK says. */
  readonly clean?: boolean | undefined;
  /** How its broker reads names. */
  readonly dialect?: DialectName | undefined;
  /** The URL of its broker, without any query. Undefined until that is dialled. */
  readonly target: string | undefined;
  /** What gates put before its topics, or '' if nothing. Undefined until its broker is dialled. */
  readonly topicPrefix?: string | undefined;
  /** The name that the device sent, until an authenticator sets the verified one. */
  username: string | undefined;
  readonly protocolVersion: ProtocolVersion;
  /** In seconds, as the device asked. */
  readonly keepalive: number;
  /** Whether work for it would be wasted: it is closed, or gave up with nothing sent behind its CONNECT. */
  readonly hasLeft?: boolean | undefined;
  /** For handlers' own use. */
  readonly state: Record<string | symbol, unknown>;
  /** Ends the connection. `code` is the MQTT 5 reason code that the device gets, and `kind` is for observers. */
  close(reason?: string, code?: number, kind?: CloseKind): void;
  /** Ends the connection so that its will does not fire. To the device it is lost, so it connects again. */
  withdrawWill(reason: string): void;
  /** Sends the device a message, as if from the broker. False if it cannot be sent now; throws if it is illegal. */
  deliver(message: NewMessage): boolean;
  /** Sends the broker a message, as if from the device. False if it cannot be sent now; throws if it is illegal. */
  publish(message: NewMessage): boolean;
}

/** It goes at QoS 0 and passes no gate, so its names are those that the receiver is to see. */
export interface NewMessage {
  topic: string;
  payload?: Uint8Array | string | undefined;
  retain?: boolean | undefined;
  /** Sent for MQTT 5 only. */
  properties?: MessageProperties | undefined;
  /** Its packet's reason, for the log and the inspector. */
  reason?: string | undefined;
}

/** A packet as it is about to leave. */
export type Leaving = Pick<PacketEvent, 'direction' | 'type' | 'topic' | 'qos' | 'packetId' | 'bytes'>;

/** Nothing lets it go. `drop` loses it, `bytes` replaces it, and `cut` resets both connections `after` so many bytes. */
// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- returning nothing lets the packet go
export type Interception = void | { drop: string } | { bytes: Uint8Array } | { cut: string; after?: number };

export interface ConnectRequest {
  clientId: string;
  username: string | undefined;
  password: Buffer | undefined;
  keepalive: number;
  clean: boolean;
  /** Sent for MQTT 5 only. */
  properties: ConnectProperties;
  /** Another broker for this client. A bare URL gets the listener's TLS and PROXY settings. */
  target: Target | undefined;
  /** What gates put before this client's topics. It is taken off the Response Information in the broker's CONNACK. */
  topicPrefix?: string | undefined;
  /**
   * Set it when you replace the device's credentials with the proxy's own. If the broker refuses those, the device is
   * not at fault, so it gets a plain close and tries again.
   */
  hasProxyCredentials?: boolean | undefined;
}

export interface Message {
  topic: string;
  /** Of a streamed message, only the first 32 KiB or more, which cannot be changed. */
  payload: Buffer;
  /** The length of the whole payload. */
  readonly payloadSize: number;
  retain: boolean;
  /** Sent for MQTT 5 only. */
  properties: MessageProperties;
  /** `properties.responseTopic`, without the cost of decoding the others where there is none. */
  readonly responseTopic?: string | undefined;
  readonly qos: QoS;
  readonly dup: boolean;
  readonly will: boolean;
}

export interface Subscription {
  /** The filter, without a `$share/group/`, `$queue/` or `$local/` prefix. */
  topic: string;
  /** 0 in an UNSUBSCRIBE. */
  qos: QoS;
  /** The group, `$queue` or `$local`, if the filter had such a prefix. */
  readonly share: string | undefined;
}

/** The uplink runs from the client to the broker. */
export type Direction = 'uplink' | 'downlink';

/**
 * `generated` packets are the proxy's own, and `absorbed` ones are the answers to those. A `dropped` one was lost by
 * `intercept`, or its connection ended before it could leave.
 */
export type Outcome = 'forwarded' | 'rewritten' | 'denied' | 'generated' | 'absorbed' | 'dropped';

/** What the gates decided about one filter of a SUBSCRIBE or an UNSUBSCRIBE. */
export interface FilterDecision {
  /** The filter as the client wrote it, with any `$share/` prefix. */
  readonly asked: string;
  /** The filter as the gates left it for the broker. Absent if the filter or its whole packet was denied. */
  readonly sent?: string | undefined;
  /** As the client asked. It is 0 in an UNSUBSCRIBE. */
  readonly qos: QoS;
  /** It is `unknown` if the connection ended before the gates had finished, or if an older capture does not tell. */
  readonly outcome: 'allowed' | 'denied' | 'unknown';
  /** Why it was denied, and by whom. */
  readonly reason?: string | undefined;
  readonly reasonKind?: string | undefined;
  readonly handler?: string | undefined;
}

export type AuditedAction = Denial['action'] | 'accept';

/** Something that a check would have denied, had it not been in audit-only mode. */
interface Objection {
  readonly action: AuditedAction;
  readonly topic?: string | undefined;
  readonly handler?: string | undefined;
  /** Names the rule, such as `acl.conf:12`. */
  readonly reason: string;
}

/** The first objection to a packet. */
export interface WouldDeny extends Objection {
  /** Those to its other parts: more filters, or a will. */
  readonly others?: readonly Objection[] | undefined;
}

/** Bytes and decoded packets are copies, made on demand, with passwords and authentication data masked. */
export interface PacketEvent {
  readonly direction: Direction;
  readonly type: PacketType;
  /** In bytes, as it arrived. */
  readonly size: number;
  readonly outcome: Outcome;
  /** Why the packet was denied, dropped or generated, or a part of a rewritten one denied. */
  readonly reason: string | undefined;
  /** A stable name for that reason, if it has one: a denial's `kind`, or the code of the close that the packet caused. */
  readonly reasonKind?: string | undefined;
  readonly handler: string | undefined;
  /** For a SUBSCRIBE or an UNSUBSCRIBE, one for each filter in the client's order. */
  readonly filterDecisions?: readonly FilterDecision[] | undefined;
  /** What audits would have denied. No packet waits for an audit's back end, so a later answer is not in it. */
  readonly wouldDeny?: WouldDeny | undefined;
  /** A PUBLISH's topic as it arrived, with any alias resolved. */
  readonly topic: string | undefined;
  readonly qos: QoS | undefined;
  readonly packetId: number | undefined;
  /** The names of the packet's reason codes, as it left. */
  readonly reasonNames: string[];
  /** The packet as it arrived, in mqtt-packet's form. Undefined if that cannot decode it. */
  readonly packet: Packet | undefined;
  /** For a rewrite, the packet as it arrived and as it left. */
  readonly before: Packet | undefined;
  readonly after: Packet | undefined;
  /** Of a streamed message, these have only the start. */
  readonly bytes: Buffer;
  readonly bytesAfter: Buffer | undefined;
  /** The rule that it breaks, with offsets into `bytes`. Packets are judged only while a handler `needsDefects`. */
  readonly defect?: MarkedDefect | undefined;
}

export interface Denial {
  readonly action: 'connect' | 'will' | 'publish' | 'subscribe' | 'unsubscribe' | 'deliver';
  /** The topic or filter as it arrived. */
  readonly topic: string | undefined;
  readonly reason: string;
  /** The `kind` that the gate gave, if any. */
  readonly kind?: string | undefined;
  readonly handler: string;
}

export interface HookFailure {
  readonly hook: HookName;
  /** Undefined for an illegal edit, which is found only after the last gate. */
  readonly handler: string | undefined;
  readonly message: string;
  readonly stack: string | undefined;
}
