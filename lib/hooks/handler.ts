// The contract between the proxy and its handlers. docs/handlers.md is the guide to it.

import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Packet } from '../wire/codec.js';
import type { PacketType, ProtocolVersion, QoS } from '../wire/frame.js';
import type { ConnectProperties, MessageProperties } from '../wire/property-table.js';
import type { CloseReason } from './close-reason.js';

/** Nothing or `true` allows; `false` or `{ deny }` denies. `code` is an MQTT 5 reason code. */
// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a gate that returns nothing allows
export type Verdict = void | boolean | { deny: string; code?: number; disconnect?: boolean };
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
  unsubscribe(client: Client, topics: string[]): void;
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
}

export type GateName = keyof Gates;
export type HookName = keyof Gates | keyof Observers;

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
  /** The name that the device sent, until an authenticator sets the verified one. */
  username: string | undefined;
  readonly protocolVersion: ProtocolVersion;
  /** In seconds, as the device asked. */
  readonly keepalive: number;
  /** For handlers' own use. */
  readonly state: Record<string | symbol, unknown>;
  /** Ends the connection. `code` is the MQTT 5 reason code that the device gets. */
  close(reason?: string, code?: number): void;
  /** Ends the connection so that its will does not fire. To the device it is lost, so it connects again. */
  withdrawWill(reason: string): void;
}

export interface ConnectRequest {
  clientId: string;
  username: string | undefined;
  password: Buffer | undefined;
  keepalive: number;
  clean: boolean;
  /** Sent for MQTT 5 only. */
  properties: ConnectProperties;
}

export interface Message {
  topic: string;
  payload: Buffer;
  retain: boolean;
  /** Sent for MQTT 5 only. */
  properties: MessageProperties;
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

/** `generated` packets are the proxy's own, and `absorbed` ones are the answers to those. */
export type Outcome = 'forwarded' | 'rewritten' | 'denied' | 'generated' | 'absorbed';

/** Bytes and decoded packets are copies, made on demand, with passwords and authentication data masked. */
export interface PacketEvent {
  readonly direction: Direction;
  readonly type: PacketType;
  /** In bytes, as it arrived. */
  readonly size: number;
  readonly outcome: Outcome;
  /** Why a gate denied the packet, or a part of a rewritten one. */
  readonly reason: string | undefined;
  readonly handler: string | undefined;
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
  readonly bytes: Buffer;
  readonly bytesAfter: Buffer | undefined;
}

export interface Denial {
  readonly action: 'connect' | 'will' | 'publish' | 'subscribe' | 'unsubscribe' | 'deliver';
  /** The topic or filter as it arrived. */
  readonly topic: string | undefined;
  readonly reason: string;
  readonly handler: string;
}

export interface HookFailure {
  readonly hook: HookName;
  /** Undefined for an illegal edit, which is found only after the last gate. */
  readonly handler: string | undefined;
  readonly message: string;
  readonly stack: string | undefined;
}
