import {
  type Client,
  type CloseReason,
  type Denial,
  type Direction,
  type Handler,
  type PacketEvent,
  type Peer,
  type RateLimit,
  splitShare,
  type Subscription,
} from '../../api.js';
import { type AuditNote, pendingAuditOf } from '../../packets/audit-note.js';
import { isHttp } from '../../packets/clients.js';
import { payloadStart } from '../../packets/framing.js';
import { PayloadDecoder } from '../../payload/decoder.js';
import { isBirth, sparkplugTopic } from '../../payload/sparkplug-wire.js';
import { recordOf, weightOfFilters } from '../../record/packet-record.js';
import { type Clock, systemClock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { isoTime } from '../../support/times.js';
import { ConnectionChecks } from '../analysis/diagnose/connection-checks.js';
import { Diagnoses } from '../analysis/diagnose/diagnoses.js';
import { ACK_PATIENCE, MessageChecks } from '../analysis/diagnose/message-checks.js';
import { NearMissScanner } from '../analysis/diagnose/near-miss-scanner.js';
import { SparkplugChecks } from '../analysis/diagnose/sparkplug-checks.js';
import { BrokerModel } from '../analysis/model/broker-model.js';
import type { ConnectionEvent, Overview } from '../schema.js';
import { Backlog } from './backlog.js';
import { type BrokerProbe, BrokerHealth } from './broker-health.js';
import type { Connection } from './connection.js';
import { ConnectionEvents, Connections } from './connections.js';
import { Coverage } from './coverage.js';
import { DecodeCache } from './decode-cache.js';
import { AckTracker } from './ack-tracker.js';
import { type HistoryEntry, type EntryFilter, History } from './history.js';
import { toStored } from './stored-bytes.js';
import { Timeline } from './timeline.js';

/** How often `checkForAbsences` is to be called, in milliseconds. */
export const CHECK_INTERVAL = 1000;

export interface RecorderOptions {
  /** A capture's clock. Giving one means that the traffic is not live. */
  readonly clock?: Clock;
  readonly decoder?: PayloadDecoder;
  readonly brokers?: readonly BrokerProbe[];
  /** Skips the broker model and most checks, for a caller that only wants the packets. */
  readonly packetsOnly?: boolean;
}

/** Receives each new packet and connection event as it is recorded. */
export interface LiveListener {
  offer(entry: HistoryEntry): void;
  offerEvent(event: ConnectionEvent): void;
}

const MAX_REASON_CODES = 64;

/** The bytes are separate arguments because the event's getters copy them on every access. */
function entryFor(
  { nextId, packetLimit }: History,
  time: number,
  connection: Connection,
  event: PacketEvent,
  bytes: Buffer,
  bytesAfter?: Buffer,
): HistoryEntry {
  const mark = connection.takeMark(event);
  const record = recordOf(event, bytesAfter);
  const { reasonCodes, filterDecisions } = record;
  // Field by field, because spreading the record makes an entry larger and several times slower to build.
  return {
    id: nextId,
    time,
    origin: connection.origin,
    direction: record.direction,
    type: record.type,
    topic: record.topic,
    topicAfter: record.topicAfter,
    qos: record.qos,
    packetId: record.packetId,
    reasonCodes: reasonCodes?.slice(0, MAX_REASON_CODES),
    size: record.size,
    outcome: record.outcome,
    reason: record.reason ?? mark,
    reasonKind: record.reasonKind,
    handler: record.handler,
    rewrittenBy: record.rewrittenBy,
    filterDecisions:
      filterDecisions && weightOfFilters(filterDecisions) <= packetLimit ? filterDecisions : undefined,
    defect: record.defect,
    wouldDeny: record.wouldDeny,
    bytes: toStored(bytes, 0, packetLimit),
    bytesAfter: bytesAfter && toStored(bytesAfter, 0, packetLimit),
    ackMs: undefined,
    acknowledges: undefined,
  };
}

/** Updates an entry when an audited handler's back end answers later, and makes API requests wait briefly for that. */
function applyLateAudit(
  note: AuditNote,
  id: number,
  { history, backlog }: { readonly history: History; readonly backlog: Backlog },
): void {
  void note.answered?.then(() => {
    history.noteAudit(id, note.wouldDeny);
  });
  if (note.settled) backlog.track(note.settled);
}

/**
 * The handler that collects everything that the inspector shows. It adds each packet to the history, and updates
 * the connections, the broker model and the diagnoses. It only observes, and decodes no payloads on the packet
 * path.
 */
export class Recorder implements Handler {
  readonly name = 'inspector';
  readonly needsDefects = true;
  readonly now: Clock;
  /** False when the packets come from a capture. */
  readonly isLive: boolean;
  readonly decoder: DecodeCache;
  readonly backlog: Backlog;
  readonly history: History;
  readonly connections: Connections;
  readonly events = new ConnectionEvents();
  readonly coverage = new Coverage();
  readonly model: BrokerModel;
  readonly brokers: BrokerHealth;
  readonly diagnoses: Diagnoses;
  readonly viewers = new Set<LiveListener>();
  /** Selects the packets of a capture that the history stores. The model and the diagnoses still see them all. */
  historyFilter: EntryFilter | undefined;
  /** The id of the last packet. It is a fraction if the history did not store that packet. */
  lastId = 0;
  readonly packetsOnly: boolean;
  private readonly messageTimeline = new Timeline();
  private readonly denialTimeline = new Timeline();
  private readonly acks: AckTracker;
  private readonly connectionChecks: ConnectionChecks;
  private readonly messageChecks: MessageChecks;
  private readonly sparkplugChecks: SparkplugChecks;
  private readonly nearMisses: NearMissScanner;

  constructor(bufferSize: number, logger: Logger, options: RecorderOptions = {}) {
    this.now = options.clock ?? systemClock();
    this.isLive = options.clock === undefined;
    this.packetsOnly = options.packetsOnly ?? false;
    const { decoder = new PayloadDecoder() } = options;
    this.decoder = new DecodeCache(decoder);
    this.backlog = new Backlog(this.isLive, logger);
    this.history = new History(bufferSize);
    this.connections = new Connections(this.now);
    this.brokers = new BrokerHealth(this.now, options.brokers ?? []);
    this.model = new BrokerModel(this.history, this.now);
    this.acks = new AckTracker(this.history);
    this.diagnoses = new Diagnoses(logger, this.now);
    this.connectionChecks = new ConnectionChecks(this.diagnoses);
    this.messageChecks = new MessageChecks(this.diagnoses);
    this.sparkplugChecks = new SparkplugChecks(this.diagnoses, decoder, this.backlog);
    this.nearMisses = new NearMissScanner(this.diagnoses, this.connections, this.model);
  }

  /** Asks for Sparkplug births in full, because their metric names are needed to decode later messages. */
  needsPayload(_client: Client, topic: string): boolean {
    return isBirth(sparkplugTopic(topic));
  }

  packet(client: Client, event: PacketEvent): void {
    const connection = this.connections.getOrCreate(client);
    if (event.type === 'connect') this.noteConnection('opened', connection, connection.since);
    const { bytes, bytesAfter } = event;
    if (event.type === 'connack' || !connection.hasConnect) connection.identify(client);
    const audit = pendingAuditOf(event);
    const time = this.now();
    this.model.advance(time);
    const entry = this.addToHistory(entryFor(this.history, time, connection, event, bytes, bytesAfter));
    this.lastId = entry.id;
    if (audit) applyLateAudit(audit, entry.id, this);
    connection.note(event, entry);
    this.acks.note(entry);
    connection.lastPackets.note(entry);
    if (entry.type === 'publish') this.noteMessage(connection, entry, bytes, bytesAfter);
    else this.noteControl(connection, entry, event);
    for (const viewer of this.viewers) viewer.offer(entry);
  }

  /** Attaches `reason` to the next packet in this direction, unless that packet has a reason of its own. */
  markNext(client: Client, direction: Direction, reason: string): void {
    (this.connections.getOrCreate(client).marks ??= {})[direction] = reason;
  }

  connect(client: Client): void {
    const connection = this.connections.getOrCreate(client);
    connection.isAccepted = true;
    connection.identify(client);
    this.brokers.noteAccepted(connection);
    this.model.accepted(connection);
    if (connection.previous) connection.cadence.continueFrom(connection.previous.cadence);
    this.connectionChecks.accepted(connection);
  }

  subscribe(client: Client, granted: Subscription[]): void {
    this.model.subscribed(this.connections.getOrCreate(client), granted);
  }

  unsubscribe(client: Client, _topics: string[], left: Subscription[]): void {
    this.model.unsubscribed(this.connections.getOrCreate(client), left);
  }

  rateLimitWait(client: Client, limit: RateLimit): void {
    // The connect rate is shared by all clients, so waiting for it says nothing about this one.
    if (limit === 'connect-rate') return;
    const connection = this.connections.getOrCreate(client);
    connection.throttled = (connection.throttled ?? 0) + 1;
  }

  denial(client: Client, { action, topic = '', handler, reason }: Denial): void {
    const time = this.now();
    this.denialTimeline.add(time);
    // HTTP requests get no connection record, because no `disconnect` would ever close it.
    if (isHttp(client)) return;
    const connection = this.connections.getOrCreate(client);
    connection.denials++;
    if (action === 'subscribe')
      connection.session.refuse({
        topic: splitShare(topic).topic,
        time,
        by: `${handler} (${reason})`,
      });
  }

  disconnect(client: Client, reason: CloseReason): void {
    const connection = this.connections.noteClose(client, reason);
    if (reason.by === 'broker') connection.lastPackets.noteBrokerClose(this.history, connection.closedAt);
    if (!connection.isAccepted) connection.unusual = this.brokers.unusualIn(connection);
    connection.noConnackCause = this.brokers.closed(connection);
    this.model.closed(connection);
    this.connectionChecks.closed(connection);
    this.noteConnection('closed', connection, connection.closedAt);
  }

  rejection(peer: Peer, reason: CloseReason): void {
    const rejection = this.connections.noteRejection(peer, reason);
    if (!rejection) return;
    this.connectionChecks.rejected(rejection);
    this.addEvent({
      event: 'closed',
      time: rejection.closed.time,
      before: this.history.nextId,
      ...rejection,
    });
  }

  /**
   * Checks for problems that cause no event: overdue acknowledgements, silent clients and filters that nearly
   * match.
   */
  checkForAbsences(): void {
    const now = this.now();
    for (const request of this.acks.takeOlderThan(now - ACK_PATIENCE)) {
      const connection = this.connections.findOpen(request.connection);
      if (connection && request.type === 'publish')
        this.messageChecks.overdue(connection.origin, request, this.history.get(request.entryId)?.topic);
    }
    this.model.advance(now);
    this.connectionChecks.checkForSilence(this.connections.allOpen(), now);
    this.nearMisses.scan(now);
  }

  overview(): Overview {
    const { size: packets, bytes, limit } = this.history;
    const now = this.now();
    return {
      clients: this.connections.openCount,
      topics: this.model.topics.size,
      diagnoses: this.diagnoses.size,
      unreachable: this.brokers.unreachable(),
      history: { packets, bytes, limit },
      timeline: { messages: this.messageTimeline.before(now), denials: this.denialTimeline.before(now) },
    };
  }

  /** An entry that the filter rejects is not stored. It gets a fractional id, which keeps its place in the order. */
  private addToHistory(entry: HistoryEntry): HistoryEntry {
    if (this.historyFilter?.(entry) === false)
      return { ...entry, id: (this.history.lastSkipped = this.history.idBetween()) };
    this.history.add(entry);
    return entry;
  }

  private noteMessage(
    connection: Connection,
    entry: HistoryEntry,
    bytes: Buffer,
    bytesAfter: Buffer | undefined,
  ): void {
    const { origin, direction, time } = entry;
    const start = payloadStart(bytes, origin.protocolVersion);
    // This runs even with `packetsOnly`, because it records the births that later Sparkplug messages are decoded with.
    this.sparkplugChecks.message(connection, entry, bytes, start);
    if (this.packetsOnly) return;
    this.messageTimeline.add(time);
    if (direction === 'uplink') this.messageChecks.published(entry, bytes, start);
    this.model.message(connection, entry, direction === 'uplink' ? (bytesAfter ?? bytes) : bytes);
  }

  private noteControl(connection: Connection, entry: HistoryEntry, event: PacketEvent): void {
    if (!this.packetsOnly) this.model.control(connection, entry, event);
    if (entry.type === 'connect') this.sparkplugChecks.connecting(connection, event);
    else if (entry.type === 'connack' && entry.outcome !== 'generated') this.brokers.noteConnack(connection);
  }

  private noteConnection(
    event: ConnectionEvent['event'],
    { origin, closed }: Connection,
    time: number,
  ): void {
    const { connection, clientId, username, address, port, transport } = origin;
    this.addEvent({
      event,
      time: isoTime(time),
      before: this.history.nextId,
      connection,
      clientId,
      username,
      address,
      port,
      transport,
      closed,
    });
  }

  private addEvent(event: ConnectionEvent): void {
    this.events.add(event);
    for (const viewer of this.viewers) viewer.offerEvent(event);
  }
}
