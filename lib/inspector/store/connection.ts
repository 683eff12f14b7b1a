import { type Client, type Direction, maskTokens, type PacketEvent } from '../../api.js';
import type { ClientSummary, Closed, Counts, GrantedSubscription } from '../schema.js';
import { isoTime } from '../../support/times.js';
import { ifShort, type Sender } from '../analysis/model/message.js';
import { Session } from '../analysis/model/session.js';
import { BrokerConnection } from '../analysis/model/broker-connection.js';
import { Cadence } from './cadence.js';
import { SuspectDelivery } from './suspect-delivery.js';
import { type HistoryEntry, wasSent, type PacketOrigin } from './history.js';

/** Why the broker did not answer a CONNECT: it is down, or it dislikes this one, perhaps for its version. */
export type NoConnackCause = 'outage' | 'version' | 'rejected';

const FLAW_STANDS = 5000;

/** What the inspector knows of one client. It copies the fields that may be shown, and no others. */
export class Connection {
  readonly origin: PacketOrigin;
  readonly uplink: Counts = { packets: 0, messages: 0, bytes: 0 };
  readonly downlink: Counts = { packets: 0, messages: 0, bytes: 0 };
  username: string | undefined;
  target: string | undefined;
  /** In seconds: the client's, or the broker's if it set another. */
  keepalive: number;
  /** When the last uplink packet passed. */
  lastUplinkAt: number;
  isAccepted = false;
  /** Whether the broker said that another connection took over the session. */
  wasTakenOver = false;
  denials = 0;
  closed: Closed | undefined;
  closedAt = Infinity;
  sessionPresent = false;
  /** False for a connection that a capture joined after its start. */
  hasConnect = false;
  hasReachedBroker = false;
  noConnackCause: NoConnackCause | undefined;
  /** The first packet with a defect, of the last few seconds' worth. */
  recentDefect: Pick<HistoryEntry, 'id' | 'time' | 'type'> | undefined;
  /** What is to be said of the next packet in a direction. */
  marks: Partial<Record<Direction, string | undefined>> | undefined;
  readonly brokerSide = new BrokerConnection();
  /** The connection that had its client id before it, and the one that took that from it. */
  previous: Connection | undefined;
  takenOverBy: Pick<PacketOrigin, 'address' | 'port'> | undefined;
  readonly cadence = new Cadence();
  readonly suspectDelivery = new SuspectDelivery();
  private knownSender: Sender | undefined;

  constructor(
    { connection, id, address, port, transport, protocolVersion, username, keepalive, topicPrefix }: Client,
    readonly since: number,
  ) {
    this.lastUplinkAt = since;
    this.origin = {
      connection,
      clientId: id,
      address,
      port,
      transport,
      protocolVersion,
      topicPrefix,
      entries: 0,
      cost: 0,
    };
    this.username = maskTokens(username);
    this.keepalive = keepalive;
  }

  /** Roughly the bytes that its variable parts hold. */
  get weight(): number {
    const texts = [
      this.origin.clientId,
      this.brokerSide.brokerClientId,
      this.brokerSide.will?.topic,
      this.username,
      this.target,
      this.origin.topicPrefix,
      this.closed?.message,
    ];
    return texts.reduce((sum, text = '') => sum + 2 * text.length, 2 * this.session.weight);
  }

  /** Until the broker accepts it, one of which nothing is known. */
  get session(): Session {
    return (this.brokerSide.session ??= new Session({ order: 0, time: this.since }, false));
  }

  get subscriptions(): GrantedSubscription[] {
    return this.session.filters.map(({ topic, qos, share }) => ({ topic, qos, share }));
  }

  get sender(): Sender {
    const { connection, clientId, topicPrefix } = this.origin;
    const { username, target } = this;
    return (this.knownSender ??= {
      connection,
      clientId: ifShort(clientId) ?? '',
      username: ifShort(username),
      target,
      topicPrefix: ifShort(topicPrefix),
    });
  }

  /** Takes in what a login and the broker have since said of who the client is. */
  identify({ username, assignedId, target, sessionPresent, protocolVersion, topicPrefix }: Client): void {
    this.origin.topicPrefix = topicPrefix;
    this.origin.protocolVersion = protocolVersion;
    this.sessionPresent = sessionPresent;
    this.username = maskTokens(username);
    this.target = target;
    this.knownSender = undefined;
    if (assignedId !== undefined) this.origin.clientId = assignedId;
  }

  takeMark({ direction, outcome }: PacketEvent): string | undefined {
    if (!this.marks || outcome === 'denied' || outcome === 'absorbed') return undefined;
    const mark = this.marks[direction];
    this.marks[direction] = undefined;
    return mark;
  }

  note(event: PacketEvent, entry: HistoryEntry): void {
    const { id, time, type } = entry;
    const isUplink = event.direction === 'uplink';
    const counts = isUplink ? this.uplink : this.downlink;
    counts.packets++;
    counts.bytes += event.size;
    if (isUplink) this.lastUplinkAt = time;
    if (entry.defect && time - (this.recentDefect?.time ?? -Infinity) > FLAW_STANDS)
      this.recentDefect = { id, time, type };
    if (wasSent(entry)) this.suspectDelivery.note(entry);
    if (isUplink && type === 'publish' && entry.outcome !== 'generated') this.cadence.add(time);
    if (event.type === 'publish') counts.messages++;
    else if (event.type === 'connect' || event.type === 'connack') this.noteTerms(event, entry);
    else if (event.type === 'disconnect' && !isUplink)
      this.wasTakenOver = event.reasonNames.includes('session taken over');
  }

  summary(): ClientSummary {
    const { connection, clientId, address, port, transport, protocolVersion } = this.origin;
    return {
      connection,
      clientId,
      username: this.username,
      target: this.target,
      address,
      port,
      transport,
      protocolVersion,
      keepalive: this.keepalive,
      state: this.closed ? 'closed' : this.isAccepted ? 'connected' : 'connecting',
      since: isoTime(this.since),
      subscriptions: this.subscriptions,
      subscriptionsShortened: this.session.isShortened || undefined,
      uplink: this.uplink,
      downlink: this.downlink,
      denials: this.denials,
      closed: this.closed,
    };
  }

  private noteTerms(event: PacketEvent, entry: HistoryEntry): void {
    const { packet } = event;
    this.hasConnect ||= packet?.cmd === 'connect';
    if (!wasSent(entry)) return;
    this.hasReachedBroker ||= entry.type === 'connect';
    const given = event.after ?? packet;
    if (packet?.cmd === 'connect' && given?.cmd === 'connect') {
      this.brokerSide.noteConnect(packet, given, { order: entry.id, time: entry.time });
      this.keepalive = given.keepalive ?? this.keepalive;
    } else if (given?.cmd === 'connack') {
      this.brokerSide.noteConnack(given);
      this.keepalive = given.properties?.serverKeepAlive ?? this.keepalive;
    }
  }
}
