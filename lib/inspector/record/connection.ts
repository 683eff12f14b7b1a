import { type Client, type Direction, maskTokens, type PacketEvent } from '../../api.js';
import type { ClientSummary, Closed, Counts } from '../schema.js';
import { isoTime } from '../../support/times.js';
import type { Origin } from './history.js';
import { Subscriptions } from './subscriptions.js';

/** What the inspector knows of one client. It copies the fields that may be shown, and no others. */
export class Connection {
  readonly origin: Origin;
  readonly uplink: Counts = { packets: 0, messages: 0, bytes: 0 };
  readonly downlink: Counts = { packets: 0, messages: 0, bytes: 0 };
  username: string | undefined;
  target: string | undefined;
  /** In seconds: the client's, or the broker's if it set another. */
  keepalive: number;
  /** The client id as the gates left it. */
  brokerClientId = '';
  /** When the last uplink packet passed. */
  lastHeard: number;
  isAccepted = false;
  /** Whether the broker said that another connection took over the session. */
  wasTakenOver = false;
  denials = 0;
  closed: Closed | undefined;
  closedAt = Infinity;
  sessionPresent = false;
  /** False for a connection that a capture joined after its start. */
  hasConnect = false;
  maximumPacketSize = Infinity;
  /** What is to be said of the next packet in a direction. */
  marks: Partial<Record<Direction, string | undefined>> | undefined;
  readonly subscriptions = new Subscriptions();

  constructor(
    { connection, id, address, port, transport, protocolVersion, username, keepalive }: Client,
    readonly since: number,
  ) {
    this.lastHeard = since;
    this.origin = {
      connection,
      clientId: id,
      address,
      port,
      transport,
      protocolVersion,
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
      this.brokerClientId,
      this.username,
      this.target,
      this.closed?.message,
    ];
    return texts.reduce((sum, text = '') => sum + 2 * text.length, 2 * this.subscriptions.weight);
  }

  /** Takes in what a login and the broker have since said of who the client is. */
  identify({ username, assignedId, target, sessionPresent, protocolVersion }: Client): void {
    this.origin.protocolVersion = protocolVersion;
    this.sessionPresent = sessionPresent;
    this.username = maskTokens(username);
    this.target = target;
    if (assignedId !== undefined) this.origin.clientId = assignedId;
  }

  takeMark({ direction, outcome }: PacketEvent): string | undefined {
    if (!this.marks || outcome === 'denied' || outcome === 'absorbed') return undefined;
    const mark = this.marks[direction];
    this.marks[direction] = undefined;
    return mark;
  }

  note(event: PacketEvent, time: number): void {
    const isUplink = event.direction === 'uplink';
    const counts = isUplink ? this.uplink : this.downlink;
    counts.packets++;
    counts.bytes += event.size;
    if (isUplink) this.lastHeard = time;
    if (event.type === 'publish') counts.messages++;
    else if (event.type === 'connect' || event.type === 'connack') this.noteTerms(event);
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
      subscriptions: this.subscriptions.granted.map(({ topic, qos, share }) => ({ topic, qos, share })),
      subscriptionsShortened: this.subscriptions.isShortened || undefined,
      uplink: this.uplink,
      downlink: this.downlink,
      denials: this.denials,
      closed: this.closed,
    };
  }

  private noteTerms(event: PacketEvent): void {
    if (event.packet?.cmd === 'connect') {
      this.hasConnect = true;
      this.maximumPacketSize = event.packet.properties?.maximumPacketSize ?? Infinity;
    }
    if (event.outcome === 'denied' || event.outcome === 'dropped') return;
    const packet = event.after ?? event.packet;
    if (packet?.cmd === 'connect') {
      this.brokerClientId = packet.clientId;
      this.keepalive = packet.keepalive ?? this.keepalive;
    } else if (packet?.cmd === 'connack') {
      this.keepalive = packet.properties?.serverKeepAlive ?? this.keepalive;
    }
  }
}
