import type { Client, CloseReason, Handler, PacketEvent, Peer, Subscription } from '../../api.js';
import type { Logger } from '../../support/logger.js';
import { Diagnoses } from '../diagnose/diagnoses.js';
import { ConnectionChecks } from '../diagnose/connection-checks.js';
import { ACK_PATIENCE, MessageChecks } from '../diagnose/message-checks.js';
import type { Overview } from '../schema.js';
import type { Connection } from './connection.js';
import { Connections } from './connections.js';
import { Exchanges } from './exchanges.js';
import { payloadStart, topicOf } from './framing.js';
import { type Entry, History } from './history.js';
import { keep } from './kept-bytes.js';
import { Timeline } from './timeline.js';
import { Topics } from './topics.js';

const MAX_REASON_CODES = 64;

function changedTopic({ type, topic }: PacketEvent, bytesAfter: Buffer | undefined): string | undefined {
  const after = type === 'publish' && bytesAfter ? topicOf(bytesAfter) : '';
  return after === '' || after === topic ? undefined : after;
}

function reasonCodesOf(event: PacketEvent): string[] | undefined {
  const names = event.type === 'publish' ? undefined : event.reasonNames;
  return names?.length ? names.slice(0, MAX_REASON_CODES) : undefined;
}

/** The handler that feeds all that the inspector shows. It has observers only, and decodes no message. */
export class Recorder implements Handler {
  readonly name = 'inspector';
  readonly history: History;
  readonly connections = new Connections();
  readonly topics = new Topics();
  readonly diagnoses: Diagnoses;
  /** Each is offered every new entry. */
  readonly viewers = new Set<{ offer(entry: Entry): void }>();
  private readonly messageTimeline = new Timeline();
  private readonly denialTimeline = new Timeline();
  private readonly exchanges: Exchanges;
  private readonly connectionChecks: ConnectionChecks;
  private readonly messageChecks: MessageChecks;

  constructor(bufferSize: number, logger: Logger) {
    this.history = new History(bufferSize);
    this.exchanges = new Exchanges(this.history);
    this.diagnoses = new Diagnoses(logger);
    this.connectionChecks = new ConnectionChecks(this.diagnoses);
    this.messageChecks = new MessageChecks(this.diagnoses);
  }

  packet(client: Client, event: PacketEvent): void {
    const connection = this.connections.of(client);
    if (event.type === 'connack') connection.identify(client);
    const { bytes, bytesAfter } = event;
    const entry = this.entryFor(connection, event, bytes, bytesAfter);
    connection.note(event, entry.time);
    this.history.add(entry);
    this.exchanges.note(entry);
    if (entry.type === 'publish') this.noteMessage(entry, bytes, bytesAfter);
    else if (entry.type === 'connect') this.connectionChecks.connecting(connection);
    for (const viewer of this.viewers) viewer.offer(entry);
  }

  connect(client: Client): void {
    const connection = this.connections.of(client);
    connection.isAccepted = true;
    connection.identify(client);
  }

  subscribe(client: Client, granted: Subscription[]): void {
    this.connections.of(client).subscribe(granted);
  }

  unsubscribe(client: Client, _topics: string[], left: Subscription[]): void {
    this.connections.of(client).unsubscribe(left);
  }

  denial(client: Client): void {
    this.denialTimeline.add(Date.now());
    // An HTTP request has no `disconnect` to end the record that this would start.
    if (!client.transport.startsWith('http')) this.connections.of(client).denials++;
  }

  disconnect(client: Client, reason: CloseReason): void {
    this.connectionChecks.closed(this.connections.noteClose(client, reason), reason);
  }

  rejection(peer: Peer, reason: CloseReason): void {
    this.connections.noteRejection(peer, reason);
  }

  /** Call every second or so, since a missing acknowledgement is no event. */
  checkForOverdueAcks(): void {
    for (const exchange of this.exchanges.takeOlderThan(Date.now() - ACK_PATIENCE)) {
      const connection = this.connections.findOpen(exchange.connection);
      if (connection && exchange.type === 'publish')
        this.messageChecks.overdue(connection.origin, exchange, this.history.get(exchange.entryId)?.topic);
    }
  }

  overview(): Overview {
    const { size: packets, bytes, limit } = this.history;
    const now = Date.now();
    return {
      clients: this.connections.openCount,
      topics: this.topics.size,
      diagnoses: this.diagnoses.size,
      history: { packets, bytes, limit },
      timeline: { messages: this.messageTimeline.before(now), denials: this.denialTimeline.before(now) },
    };
  }

  private entryFor(connection: Connection, event: PacketEvent, bytes: Buffer, bytesAfter?: Buffer): Entry {
    const { nextId, packetLimit } = this.history;
    return {
      id: nextId,
      time: Date.now(),
      origin: connection.origin,
      direction: event.direction,
      type: event.type,
      size: event.size,
      outcome: event.outcome,
      reason: event.reason,
      handler: event.handler,
      topic: event.topic,
      topicAfter: changedTopic(event, bytesAfter),
      qos: event.qos,
      packetId: event.packetId,
      reasonCodes: reasonCodesOf(event),
      bytes: keep(bytes, 0, packetLimit),
      bytesAfter: bytesAfter && keep(bytesAfter, 0, packetLimit),
      ackMs: undefined,
      acknowledges: undefined,
    };
  }

  private noteMessage(entry: Entry, bytes: Buffer, bytesAfter: Buffer | undefined): void {
    const { origin, direction, time, topic = '', topicAfter = topic } = entry;
    const start = payloadStart(bytes, origin.protocolVersion);
    this.messageTimeline.add(time);
    if (direction === 'uplink') this.messageChecks.published(entry, bytes, start);

    if (direction === 'uplink' && bytesAfter)
      this.topics.named(topicAfter).note(entry, bytesAfter, payloadStart(bytesAfter, origin.protocolVersion));
    else this.topics.named(topic).note(entry, bytes, start);
  }
}
