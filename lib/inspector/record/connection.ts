import { type Client, type CloseReason, maskTokens, type PacketEvent, type Subscription } from '../../api.js';
import type { ClientSummary, Closed, Counts, GrantedSubscription } from '../schema.js';
import type { Origin } from './history.js';

/** Each subscription weighs its filter's length and this much more. */
const SUBSCRIPTION_OVERHEAD = 64;
const MAX_SUBSCRIPTION_WEIGHT = 8 * 1024;

function weightOf({ topic, share = '' }: GrantedSubscription): number {
  return SUBSCRIPTION_OVERHEAD + topic.length + share.length;
}

export function closedNow(reason: CloseReason): Closed {
  return { time: new Date().toISOString(), ...reason };
}

/** What the inspector knows of one client. It copies the fields that may be shown, and no others. */
export class Connection {
  readonly origin: Origin;
  readonly since = Date.now();
  readonly uplink: Counts = { packets: 0, messages: 0, bytes: 0 };
  readonly downlink: Counts = { packets: 0, messages: 0, bytes: 0 };
  username: string | undefined;
  target: string | undefined;
  /** In seconds: the client's, or the broker's if it set another. */
  keepalive: number;
  /** The client id as the gates left it. */
  brokerClientId = '';
  /** When the last uplink packet passed. */
  lastHeard = this.since;
  isAccepted = false;
  /** Whether the broker said that another connection took over the session. */
  wasTakenOver = false;
  denials = 0;
  closed: Closed | undefined;
  private subscriptions: GrantedSubscription[] = [];
  private subscriptionWeight = 0;
  private subscriptionsShortened: true | undefined;

  constructor({ connection, id, address, port, transport, protocolVersion, username, keepalive }: Client) {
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
    return texts.reduce((sum, text = '') => sum + 2 * text.length, 2 * this.subscriptionWeight);
  }

  /** Takes in what a login and the broker have since said of who the client is. */
  identify({ username, assignedId, target }: Client): void {
    this.username = maskTokens(username);
    this.target = target;
    if (assignedId !== undefined) this.origin.clientId = assignedId;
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

  subscribe(granted: readonly Subscription[]): void {
    for (const { topic, qos, share } of granted) {
      const subscription = { topic, qos, share };
      const index = this.subscriptions.findIndex((old) => old.topic === topic && old.share === share);
      if (index !== -1) {
        this.subscriptions[index] = subscription;
      } else if (this.subscriptionWeight + weightOf(subscription) > MAX_SUBSCRIPTION_WEIGHT) {
        this.subscriptionsShortened = true;
      } else {
        this.subscriptions.push(subscription);
        this.subscriptionWeight += weightOf(subscription);
      }
    }
  }

  unsubscribe(left: readonly Subscription[]): void {
    this.subscriptions = this.subscriptions.filter(
      ({ topic, share }) => !left.some((one) => one.topic === topic && one.share === share),
    );
    this.subscriptionWeight = this.subscriptions.reduce((sum, one) => sum + weightOf(one), 0);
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
      since: new Date(this.since).toISOString(),
      subscriptions: this.subscriptions,
      subscriptionsShortened: this.subscriptionsShortened,
      uplink: this.uplink,
      downlink: this.downlink,
      denials: this.denials,
      closed: this.closed,
    };
  }

  private noteTerms(event: PacketEvent): void {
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
