// The records in which a saved capture carries what the live inspector knew. Their field names are stored in files, so
// a field can be added only as optional, and can never be renamed. test/compat checks that with a stored file.

import type { AuthMethod, CloseCode, CloseKind, PacketType, Transport } from '../../api.js';
import {
  BrokerConnection,
  Will,
  type WillContent,
  type WillState,
} from '../analysis/model/broker-connection.js';
import type { Message, PublishFailure, Rename, Sender } from '../analysis/model/message.js';
import type { Filter, RefusedFilter, SessionState } from '../analysis/model/session.js';
import type { Closed, Counts, Diagnosis, DiagnosisCode, Rejection } from '../schema.js';
import type { BrokerState, DownState, Outage } from '../store/broker-health.js';
import { Cadence } from '../store/cadence.js';
import type { Connection, Login, NoConnackCause } from '../store/connection.js';
import type { Moment, PacketOrigin } from '../store/history.js';
import { LastPackets, type UnansweredPacket } from '../store/last-packets.js';
import { SuspectDelivery } from '../store/suspect-delivery.js';
import {
  code,
  type Codec,
  count,
  dateText,
  fields,
  flag,
  instance,
  list,
  number,
  oneOf,
  optional,
  order,
  setOf,
  text,
  time,
} from './codec.js';

const maybeText = optional(text);
const qos = oneOf(0, 1, 2);
const moment = fields<Moment>({ order, time });
const defect = { message: text, clause: text };
const peer = { address: text, port: count, transport: code<Transport>() };
const content = { id: order, qos, retain: flag, size: count, value: text, properties: text };

const closed = fields<Closed>({
  time: text,
  code: code<CloseCode>(),
  kind: optional(code<CloseKind>()),
  by: oneOf('client', 'broker', 'proxy'),
  message: text,
  cause: maybeText,
  reasonCode: optional(count),
  defect: optional(fields(defect)),
});

const message = fields<Message>({
  ...content,
  order,
  time,
  sender: optional(
    fields<Sender>({
      connection: count,
      clientId: text,
      username: maybeText,
      target: maybeText,
      topicPrefix: maybeText,
    }),
  ),
  target: maybeText,
  isWill: flag,
  topic: text,
  senderTopic: text,
  renamedBy: optional(fields<Rename>({ rule: text, schemaFailure: maybeText })),
  failure: optional(
    fields({
      kind: oneOf('unreleased', 'refused', 'denied', 'dropped'),
      handler: maybeText,
      reason: maybeText,
    }) as Codec<PublishFailure>,
  ),
});

const filter = fields<Filter>({
  topic: text,
  qos,
  share: maybeText,
  asked: text,
  noLocal: flag,
  retainHandling: count,
  since: moment,
  until: optional(moment),
  retainedRequestedAt: optional(moment),
  hasHadMessage: flag,
});

const session = fields<SessionState>({
  began: moment,
  isFullyKnown: flag,
  isShortened: flag,
  forgottenUntil: order,
  filters: list(filter),
  past: list(filter),
  refused: list(fields<RefusedFilter>({ topic: text, time, by: text })),
  held: optional(message),
});

const will = instance(() => new Will({ topic: '', payload: '' }, undefined, { order: 0, time: 0 }), {
  topic: text,
  senderTopic: text,
  delay: count,
  state: oneOf<WillState>('armed', 'denied', 'discarded', 'delayed', 'cancelled', 'doubtful', 'fired'),
  since: moment,
  content: fields<WillContent>(content),
});

const counts = fields<Counts>({ packets: count, messages: count, bytes: count });

/** The fields of a connection that are copied as they are. */
const CONNECTION_FIELDS = {
  since: time,
  target: maybeText,
  keepalive: count,
  uplink: counts,
  downlink: counts,
  denials: count,
  lastUplinkAt: time,
  isAccepted: flag,
  wasTakenOver: flag,
  sessionPresent: flag,
  hasConnect: flag,
  hasReachedBroker: flag,
  closed: optional(closed),
  closedAt: number,
  noConnackCause: optional(oneOf<NoConnackCause>('outage', 'version', 'will', 'rejected')),
  unusual: list(text),
  takenOverBy: optional(fields({ address: text, port: count })),
  recentDefect: optional(fields({ id: order, time, type: code<PacketType>() })),
  lastDefect: optional(fields({ ...defect, time })),
  brokerSide: instance(() => new BrokerConnection(), {
    brokerClientId: text,
    isClean: optional(flag),
    sessionExpiry: optional(number),
    isBridge: flag,
    maximumPacketSize: number,
    receiveMaximum: number,
    will: optional(will),
    acceptedAt: optional(moment),
    endedAt: optional(moment),
    hasForgottenPredecessors: flag,
    inFlight: count,
  }),
  cadence: instance(() => new Cadence(0), {
    knownSince: time,
    last: number,
    lastReportAt: number,
    interval: count,
    gaps: count,
    span: count,
    lateSpan: count,
    reconnects: count,
  }),
  suspectDelivery: instance(() => new SuspectDelivery(), {
    topic: text,
    size: count,
    time,
    packetId: optional(count),
    hasPublished: flag,
  }),
  lastPackets: instance(() => new LastPackets(), {
    lastAt: number,
    answeredId: order,
    unanswered: list(
      fields<UnansweredPacket>({ type: code<PacketType>(), topic: text, size: count, qos, retain: flag }),
    ),
  }),
};

export interface SavedConnection {
  readonly origin: Omit<PacketOrigin, 'entries' | 'cost'>;
  readonly state: Pick<Connection, keyof typeof CONNECTION_FIELDS>;
  readonly login: Login | undefined;
  /** The first connection of a session has the session itself, and each later one has the first one's number. */
  readonly session: SessionState | undefined;
  readonly sessionOf: number | undefined;
  /** The number of the previous connection with this client id, which comes earlier in the file. */
  readonly previous: number | undefined;
  /** Whether the inspector listed it among its clients. */
  readonly isListed: boolean;
  /** Whether it is the last connection of a client that is away. */
  readonly isAway: boolean;
}

export interface SavedTopic {
  readonly name: string;
  readonly lastPublished: Message | undefined;
  readonly unmatchedDelivery: Message | undefined;
  readonly lastRetained: Message | undefined;
}

/** One block of the file. It has one of these fields, and a reader skips a block that has none that it knows. */
export interface SavedRecord {
  readonly connection?: SavedConnection;
  readonly topic?: SavedTopic;
  readonly failedPublish?: Message;
  readonly broker?: BrokerState & { readonly target: string };
  readonly rejection?: Rejection;
  readonly diagnosis?: Diagnosis;
  /** The last block. Without it, the file was cut short. `completeMessages` is that of `Coverage`. */
  readonly end?: { readonly hasAllClients: boolean; readonly completeMessages: number[] | undefined };
}

export const RECORD = fields<SavedRecord>({
  connection: optional(
    fields<SavedConnection>({
      origin: fields<SavedConnection['origin']>({
        ...peer,
        connection: count,
        clientId: text,
        username: maybeText,
        protocolVersion: oneOf(3, 4, 5),
        topicPrefix: maybeText,
      }),
      state: fields<SavedConnection['state']>(CONNECTION_FIELDS),
      login: optional(
        fields<Login>({
          authMethod: optional(code<AuthMethod>()),
          roles: optional(list(text)),
          rolesShortened: optional(oneOf(true)),
        }),
      ),
      session: optional(session),
      sessionOf: optional(count),
      previous: optional(count),
      isListed: flag,
      isAway: flag,
    }),
  ),
  topic: optional(
    fields<SavedTopic>({
      name: text,
      lastPublished: optional(message),
      unmatchedDelivery: optional(message),
      lastRetained: optional(message),
    }),
  ),
  failedPublish: optional(message),
  broker: optional(
    fields<NonNullable<SavedRecord['broker']>>({
      target: text,
      clients: count,
      lastConnackAt: number,
      versions: setOf(count),
      features: setOf(text),
      longestKeepalive: count,
      lastOutage: optional(fields<Outage>({ since: time, lastConnackAt: number })),
      down: optional(
        fields<DownState>({
          since: time,
          lastFailureAt: time,
          cause: text,
          kind: optional(code<CloseKind>()),
        }),
      ),
    }),
  ),
  rejection: optional(fields<Rejection>({ ...peer, closed })),
  diagnosis: optional(
    fields<Diagnosis>({
      code: code<DiagnosisCode>(),
      clientId: text,
      connection: count,
      topic: maybeText,
      message: text,
      advice: text,
      count,
      firstSeen: dateText,
      lastSeen: dateText,
    }),
  ),
  end: optional(fields({ hasAllClients: flag, completeMessages: optional(list(order)) })),
});
