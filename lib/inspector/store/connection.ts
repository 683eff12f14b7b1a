import {
  type Client,
  type CloseReason,
  type Defect,
  type Direction,
  maskTokens,
  type PacketEvent,
} from '../../api.js';
import type { ClientSummary, Closed, Counts, GrantedSubscription } from '../schema.js';
import { storedRoles } from '../../capture/format.js';
import { isoTime } from '../../support/times.js';
import { ifShort, type Sender } from '../analysis/model/message.js';
import { Session } from '../analysis/model/session.js';
import { BrokerConnection } from '../analysis/model/broker-connection.js';
import { Cadence } from './cadence.js';
import { LastPackets } from './last-packets.js';
import { SuspectDelivery } from './suspect-delivery.js';
import { type HistoryEntry, wasSent, type PacketOrigin } from './history.js';

/**
 * Why a broker sent no CONNACK: it is down (`outage`), it may not support the client's MQTT version (`version`) or its
 * will (`will`), or it is up and closed this connection for another reason (`rejected`).
 */
export type NoConnackCause = 'outage' | 'version' | 'will' | 'rejected';

/**
 * A defect is a rule of MQTT that a packet breaks. Later defects do not replace `recentDefect` for this long, since the
 * first is the likely cause of a close.
 */
const DEFECT_HOLD_MS = 5000;

export type Login = Pick<ClientSummary, 'authMethod' | 'roles' | 'rolesShortened'>;

export function loginOf({ authMethod, roles = [] }: Partial<Client>): Login {
  const listed = storedRoles(roles);
  return { authMethod, roles: listed, rolesShortened: roles.length > (listed?.length ?? 0) || undefined };
}

/** The inspector's record of one client connection. It copies only the fields that are safe to show, so no secrets. */
export class Connection {
  readonly origin: PacketOrigin;
  readonly uplink: Counts = { packets: 0, messages: 0, bytes: 0 };
  readonly downlink: Counts = { packets: 0, messages: 0, bytes: 0 };
  /** The URL of the client's broker. */
  target: string | undefined;
  /** In seconds. It is the CONNECT's value, unless the broker's CONNACK overrides it. */
  keepalive: number;
  /** When the last uplink packet passed. */
  lastUplinkAt: number;
  isAccepted = false;
  /** Whether the broker said that another connection took over the session. */
  wasTakenOver = false;
  denials = 0;
  throttled: number | undefined;
  closed: Closed | undefined;
  closedAt = Infinity;
  sessionPresent = false;
  /** False if a capture began after the connection's CONNECT. */
  hasConnect = false;
  hasReachedBroker = false;
  noConnackCause: NoConnackCause | undefined;
  /** The first packet of the latest group of defective packets; see `DEFECT_HOLD_MS`. */
  recentDefect: Pick<HistoryEntry, 'id' | 'time' | 'type'> | undefined;
  /** The last rule of MQTT that the client broke. */
  lastDefect: (Defect & { readonly time: number }) | undefined;
  /** For each direction, a reason to attach to the next packet, such as an injected fault. See `Recorder.markNext`. */
  marks: Partial<Record<Direction, string | undefined>> | undefined;
  readonly brokerSide = new BrokerConnection();
  /** The previous connection with the same client id. */
  previous: Connection | undefined;
  /** The address of the connection that took over this one's client id. */
  takenOverBy: Pick<PacketOrigin, 'address' | 'port'> | undefined;
  /** For a CONNECT that the broker did not accept, what it had that no accepted one has had. Each is a noun phrase. */
  unusual: readonly string[] = [];
  /** How regularly the client publishes. */
  readonly cadence: Cadence;
  readonly lastPackets = new LastPackets();
  /** The recent delivery that is the likely cause if the client disconnects now. */
  readonly suspectDelivery = new SuspectDelivery();
  private cachedSender: Sender | undefined;
  /** Set at the close. Until then the login is read from the live client, since its roles can change. */
  lastLogin: Login | undefined;

  constructor(
    { connection, id, address, port, transport, protocolVersion, username, keepalive, topicPrefix }: Client,
    readonly since: number,
  ) {
    this.lastUplinkAt = since;
    this.cadence = new Cadence(since);
    this.origin = {
      connection,
      clientId: id,
      username: maskTokens(username),
      address,
      port,
      transport,
      protocolVersion,
      topicPrefix,
      entries: 0,
      cost: 0,
    };
    this.keepalive = keepalive;
  }

  get username(): string | undefined {
    return this.origin.username;
  }

  /** An estimate of the bytes held by its strings and its session. */
  get weight(): number {
    const texts = [
      this.origin.clientId,
      this.brokerSide.brokerClientId,
      this.brokerSide.will?.topic,
      this.username,
      this.target,
      this.origin.topicPrefix,
      this.closed?.message,
      this.lastDefect?.message,
      ...this.lastPackets.unanswered.map(({ topic }) => topic),
      ...(this.lastLogin?.roles ?? []),
    ];
    return texts.reduce((sum, text = '') => sum + 2 * text.length, 2 * this.session.weight);
  }

  /**
   * The model of the client's session on the broker. Until the broker accepts the client, it is an empty
   * placeholder.
   */
  get session(): Session {
    // `false` means that the session is not fully known.
    return (this.brokerSide.session ??= new Session({ order: 0, time: this.since }, false));
  }

  get subscriptions(): GrantedSubscription[] {
    return this.session.filters.map(({ topic, qos, share }) => ({ topic, qos, share }));
  }

  get sender(): Sender {
    const { connection, clientId, topicPrefix } = this.origin;
    const { username, target } = this;
    return (this.cachedSender ??= {
      connection,
      clientId: ifShort(clientId) ?? '',
      username: ifShort(username),
      target,
      topicPrefix: ifShort(topicPrefix),
    });
  }

  /** Refreshes the fields that authentication, routing or the broker's CONNACK may have changed. */
  identify({ username, assignedId, target, sessionPresent, protocolVersion, topicPrefix }: Client): void {
    this.origin.topicPrefix = topicPrefix;
    this.origin.protocolVersion = protocolVersion;
    this.sessionPresent = sessionPresent;
    this.origin.username = maskTokens(username);
    this.target = target;
    this.cachedSender = undefined;
    if (assignedId !== undefined) this.origin.clientId = assignedId;
  }

  /**
   * Returns and clears the pending mark for this packet's direction. Denied packets leave it pending, and so do
   * absorbed ones, which are the answers to packets that the proxy itself generated.
   */
  takeMark({ direction, outcome }: PacketEvent): string | undefined {
    if (!this.marks || outcome === 'denied' || outcome === 'absorbed') return undefined;
    const mark = this.marks[direction];
    this.marks[direction] = undefined;
    return mark;
  }

  /** Updates the counters and the trackers with one packet. */
  note(event: PacketEvent, entry: HistoryEntry): void {
    const { id, time, type } = entry;
    const isUplink = event.direction === 'uplink';
    const counts = isUplink ? this.uplink : this.downlink;
    counts.packets++;
    counts.bytes += event.size;
    if (isUplink) this.lastUplinkAt = time;
    if (entry.defect && time - (this.recentDefect?.time ?? -Infinity) > DEFECT_HOLD_MS)
      this.recentDefect = { id, time, type };
    if (entry.defect && isUplink)
      this.lastDefect = { time, message: entry.defect.message, clause: entry.defect.clause };
    if (wasSent(entry)) this.suspectDelivery.note(entry);
    if (isUplink && type === 'publish' && entry.outcome !== 'generated') this.cadence.add(time);
    if (event.type === 'publish') counts.messages++;
    else if (event.type === 'connect' || event.type === 'connack') this.noteHandshake(event, entry);
    else if (event.type === 'disconnect' && !isUplink)
      this.wasTakenOver = event.reasonNames.includes('session taken over');
  }

  noteClose(client: Client, reason: CloseReason, time: number): void {
    this.closedAt = time;
    this.closed = { time: isoTime(time), ...reason };
    this.lastLogin = loginOf(client);
    this.identify(client);
  }

  /** `client` is the live client, if the connection is open. */
  summary(client?: Client): ClientSummary {
    const { connection, clientId, address, port, transport, protocolVersion } = this.origin;
    return {
      connection,
      clientId,
      username: this.username,
      ...(client ? loginOf(client) : this.lastLogin),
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
      throttled: this.throttled,
      closed: this.closed,
    };
  }

  private noteHandshake(event: PacketEvent, entry: HistoryEntry): void {
    const { packet } = event;
    this.hasConnect ||= packet?.cmd === 'connect';
    if (!wasSent(entry)) return;
    this.hasReachedBroker ||= entry.type === 'connect';
    const sent = event.after ?? packet;
    if (packet?.cmd === 'connect' && sent?.cmd === 'connect') {
      this.brokerSide.noteConnect(packet, sent, { order: entry.id, time: entry.time });
      this.keepalive = sent.keepalive ?? this.keepalive;
    } else if (sent?.cmd === 'connack') {
      this.brokerSide.noteConnack(sent);
      this.keepalive = sent.properties?.serverKeepAlive ?? this.keepalive;
    }
  }
}
