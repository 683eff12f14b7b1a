// The JSON that the API serves, shared with the page and `mproxy tail`. These names are public; see docs/inspector.md.

import type { Client, CloseKind, CloseReason, ProtocolVersion, QoS, Transport } from '../api.js';
import type { ActiveFault } from '../packets/fault.js';
import type { Decoded } from '../payload/decoder.js';
import type { PacketSummary, Payload } from '../record/summary.js';

export type { PacketSummary, Payload };

/** ISO 8601, in UTC. */
type Time = string;

export interface PacketContent {
  /** Absent if the stored bytes cannot be decoded. */
  readonly fields?: Readonly<Record<string, unknown>>;
  readonly payload?: Payload & { readonly hex: string };
  /** The packet's stored bytes, which are only its start if `shortened` is true. */
  readonly hex: string;
  readonly shortened: boolean;
}

export interface PacketDetail extends PacketSummary {
  readonly content: PacketContent;
  /** The bytes of `content.hex` that have the defect, from `start` up to `end`. */
  readonly defectBytes?: { readonly start: number; readonly end: number };
  readonly contentAfter?: PacketContent;
  readonly decoded?: Decoded;
  readonly decodedAfter?: Decoded;
  readonly journey?: Journey;
  /** The answers to this packet, such as its PUBACK. An answer that the proxy stopped did not reach the sender. */
  readonly answers?: readonly Answer[];
}

export type Answer = Pick<PacketSummary, 'id' | 'type' | 'outcome' | 'reason' | 'ackMs'>;

/** One packet of a journey: the publish, or one delivery. */
export type Leg = Pick<
  PacketSummary,
  'id' | 'time' | 'connection' | 'clientId' | 'outcome' | 'reason' | 'handler' | 'ackMs'
>;

/** A message's path through the broker: its publish and its deliveries. */
export interface Journey {
  /** Absent if the publish is not in the history. */
  readonly publish?: Leg;
  /** Deliveries that the proxy stopped have the outcome `denied` or `dropped`. */
  readonly deliveries: readonly (Leg & { readonly delayMs?: number; readonly retained?: true })[];
  /** Present if the message was published with the retain flag. */
  readonly retained?: true;
  /** Present if the message is a will. `publish` is then the CONNECT that carried it. */
  readonly will?: true;
  /** Present if identical messages make it uncertain which deliveries belong to this publish. */
  readonly uncertain?: true;
  /** Present if `deliveries` has only the first of the `deliveryCount`. */
  readonly shortened?: true;
  readonly deliveryCount?: number;
}

/** A connection has sent its CONNECT, or has ended. */
export interface ConnectionEvent extends PeerSummary {
  readonly event: 'opened' | 'closed';
  readonly time: Time;
  /** The `id` of the packet that follows it. */
  readonly before: number;
  /** Absent if it ended before its CONNECT. */
  readonly connection?: number;
  readonly clientId?: string;
  readonly username?: string;
  readonly closed?: Closed;
}

export type FindingCode =
  | 'broker-unreachable'
  | 'not-published'
  | 'publish-denied'
  | 'publish-dropped'
  | 'publish-refused'
  | 'renamed'
  | 'client-unknown'
  | 'client-refused'
  | 'client-left'
  | 'subscription-refused'
  | 'not-subscribed'
  | 'subscribed-late'
  | 'filter-near-miss'
  | 'shared-group'
  | 'too-large'
  | 'delivery-denied'
  | 'delivery-dropped'
  | 'invalid-packet'
  | 'not-released'
  | 'will-not-sent'
  | 'retained-cleared'
  | 'retain-declined'
  | 'session-ended'
  | 'not-queued'
  | 'expired'
  | 'no-local'
  | 'window-full'
  | 'hung-up-on-delivery'
  | 'taken-over'
  | 'keepalive-missed'
  | 'thrown-out'
  | 'gone-silent'
  | 'would-deny'
  | 'other-broker'
  | 'idle-timeout'
  | 'duplicated'
  | 'message-loop'
  | 'connected'
  | 'delivered'
  | 'unknown';

/**
 * - `observed`: the packets that passed this process show it.
 * - `likely`: it follows from them only if the finding's assumptions hold.
 * - `unknown`: the cause could not be found. The message says what was seen.
 */
export type Certainty = 'observed' | 'likely' | 'unknown';

export interface Finding {
  readonly code: FindingCode;
  readonly message: string;
  readonly certainty: Certainty;
  /** What a `likely` finding takes for granted. Each item is a clause that can follow "It assumes that". */
  readonly assumes?: readonly string[];
}

export interface Counts {
  packets: number;
  messages: number;
  bytes: number;
}

export interface GrantedSubscription {
  readonly topic: string;
  readonly qos: QoS;
  readonly share?: string;
}

export interface Closed extends CloseReason {
  readonly time: Time;
}

interface PeerSummary {
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
}

export interface ClientSummary extends PeerSummary {
  readonly connection: number;
  readonly clientId: string;
  readonly username?: string;
  /** The login method that accepted the client. Its claims are never served, because they can be personal data. */
  readonly authMethod?: Client['authMethod'];
  /** Absent if it has none. A renewed token or a reload can change them. */
  readonly roles?: readonly string[];
  /** Present if the client has more roles than are listed. */
  readonly rolesShortened?: true;
  /** The client's broker, once the proxy has started to connect to it. */
  readonly target?: string;
  readonly protocolVersion: ProtocolVersion;
  readonly keepalive: number;
  readonly state: 'connecting' | 'connected' | 'closed';
  readonly since: Time;
  readonly subscriptions: readonly GrantedSubscription[];
  /** Present if the client has had more subscriptions than are listed. */
  readonly subscriptionsShortened?: true;
  readonly uplink: Counts;
  readonly downlink: Counts;
  readonly denials: number;
  /** How often a rate limit made its messages wait. Absent if it never did. */
  readonly throttled?: number;
  readonly closed?: Closed;
  /** What `why` says about the close, if that adds to `closed`. */
  readonly finding?: Finding;
  /** With `sum=id`, the number of connections whose counts are added up. The other fields are the latest one's. */
  readonly connections?: number;
}

/** The closed connections that a list of clients no longer covers, and their traffic. */
export interface Omitted {
  readonly connections: number;
  readonly bytes: number;
}

export interface ClientList {
  readonly clients: readonly ClientSummary[];
  readonly rejections: readonly Rejection[];
  /** Present if older rejections were dropped. */
  readonly rejectionsShortened?: true;
  readonly omitted?: Omitted;
}

/** A connection that `DELETE /api/clients` closed. */
export type Disconnected = Pick<ClientSummary, 'connection' | 'clientId' | 'username' | 'address'>;

/** A connection that ended before its CONNECT was read. */
export interface Rejection extends PeerSummary {
  readonly closed: Closed;
}

export interface TopicValue {
  /** The id of the packet that carried it. Two values with the same id are the same message. */
  readonly packet: number;
  readonly time: Time;
  readonly payload: Payload;
}

export interface TopicSummary {
  readonly topic: string;
  readonly published: number;
  readonly delivered: number;
  readonly denied: number;
  /** The total size of the topic's PUBLISH packets, in both directions. */
  readonly bytes: number;
  /** Published messages per second, or delivered ones if none was published through this proxy. */
  readonly rate: number;
  /** The value of the last message that was not denied. */
  readonly last?: TopicValue;
  /** The client that published `last`, if the publish was seen. */
  readonly publisher?: string;
  /** Present if `last` is the publisher's will. */
  readonly will?: true;
  /** Whether a retained message was seen, and has not been cleared or expired since. */
  readonly retained?: true;
  readonly retainedValue?: TopicValue;
  /** The client that published the retained message, if the publish was seen. */
  readonly retainedBy?: string;
  /**
   * Present if a client sent an empty retained message, and no delivery has shown that the broker took it. A broker's
   * ACL drops such a message silently, so the value `before` may still be retained.
   */
  readonly unconfirmedClear?: { readonly time: Time; readonly by: string; readonly before: TopicValue };
}

export interface TopicDetail {
  /** As in the topic's summary, but whole for as long as the history has their packets. */
  readonly last?: TopicValue;
  readonly retainedValue?: TopicValue;
  readonly subscribers: readonly (GrantedSubscription & Pick<ClientSummary, 'connection' | 'clientId'>)[];
  readonly subscribersShortened?: true;
  /** For each numeric field, its times in Unix milliseconds and its values. */
  readonly series: readonly {
    readonly field: string;
    readonly points: readonly (readonly [number, number])[];
  }[];
  /** Present if the payloads have more fields than `series` includes. */
  readonly seriesShortened?: true;
  /** What differs between the last two values. Absent until there are two. */
  readonly changes?: readonly { readonly field: string; readonly before?: string; readonly after?: string }[];
}

export type DiagnosisCode =
  | 'client-id-conflict'
  | 'reconnect-loop'
  | 'keepalive-missed'
  | 'json-cut-short'
  | 'json-ends-in-nul'
  | 'json-invalid'
  | 'invalid-packet'
  | 'tls-failed'
  | 'gone-silent'
  | 'unacknowledged'
  | 'version-refused'
  | 'filter-near-miss'
  | 'broker-unreachable'
  | 'sparkplug-seq-gap'
  | 'sparkplug-no-birth'
  | 'sparkplug-unknown-alias'
  | 'sparkplug-bdseq';

export interface Diagnosis {
  readonly code: DiagnosisCode;
  readonly clientId: string;
  /** The connection on which it was last seen. */
  readonly connection: number;
  readonly topic?: string;
  readonly message: string;
  readonly advice: string;
  readonly count: number;
  readonly firstSeen: Time;
  readonly lastSeen: Time;
}

export interface CaptureSummary {
  readonly files: readonly string[];
  readonly packets: number;
  /** Absent if the capture is empty. */
  readonly from?: Time;
  readonly until?: Time;
  /** Present if the history holds only a part: the last `packets` of those `matching` the filters. */
  readonly shown?: {
    readonly packets: number;
    readonly matching: number;
    readonly from?: Time;
    readonly until?: Time;
  };
  /** Present if the file was saved from an inspector without all of its traffic. It is whole sentences. */
  readonly leftOut?: string;
  /** Describes the parts of the capture that could not be read. */
  readonly warnings: readonly string[];
}

export interface Overview {
  /** Present if the inspector shows a capture instead of a live proxy. */
  readonly capture?: CaptureSummary;
  /** Present if the controls are on. */
  readonly faults?: readonly ActiveFault[];
  readonly clients: number;
  readonly topics: number;
  readonly diagnoses: number;
  /** The brokers that cannot be reached. */
  readonly unreachable: readonly {
    readonly target: string;
    readonly since: Time;
    readonly cause: string;
    readonly kind?: CloseKind;
  }[];
  readonly history: { readonly packets: number; readonly bytes: number; readonly limit: number };
  /** A count for each whole second, oldest first. */
  readonly timeline: { readonly messages: readonly number[]; readonly denials: readonly number[] };
}

/** The response of `/api/overview`. */
export interface ProcessOverview extends Overview {
  /** Identifies this run of the process. Connection numbers, packet ids and fault ids start again in each run. */
  readonly run: string;
  readonly started: Time;
  /** The process's clock, which may differ from the reader's. */
  readonly now: Time;
}

/** The data of a stream's `lost` event. */
export interface Lost {
  readonly count: number;
}

/** The data of a stream's `forgotten` event: packets that were asked for have left the history. */
export interface Forgotten {
  /** The time of the oldest packet in the history. */
  readonly before: Time;
}

export type StreamEventName = 'packet' | 'connection' | 'lost' | 'forgotten' | 'shortened' | 'end';
