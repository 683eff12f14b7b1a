import { randomBytes } from 'node:crypto';
import { accessSync, constants, mkdirSync } from 'node:fs';
import {
  type Client,
  type CloseReason,
  type Handler,
  maskTokens,
  type PacketEvent,
  type Peer,
  type ProtocolVersion,
  splitShare,
  type Subscription,
} from '../../api.js';
import { pendingAuditOf } from '../../packets/audit-note.js';
import { sentFilters } from '../../record/filters.js';
import { recordOf } from '../../record/packet-record.js';
import { systemClock } from '../../support/clock.js';
import { fileError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { type Identity, type PriorState, storedRoles, type StoredSubscription } from '../format.js';
import { SubscriptionList } from '../subscription-list.js';
import type { CapturedConnection } from './encoder.js';
import { CaptureFolder } from './folder.js';
import { Spool } from './spool.js';

const OWNER_ONLY = 0o700;

export interface CaptureOptions {
  readonly folder: string;
  /** For all of the folder's captures together, in bytes. */
  readonly maxSize: number;
  readonly logger: Logger;
}

/** Creates the random id that marks all the files of one process. */
export function newRun(): string {
  return randomBytes(4).toString('hex');
}

function subscriptionsIn(event: PacketEvent): StoredSubscription[] {
  return sentFilters(event).map(({ asked, sent, qos }) => {
    const { topic, share } = splitShare(asked);
    return { topic, share, qos, sent: splitShare(sent).topic };
  });
}

/** Tracks a connection's will and subscriptions, so that each rotated file can be read without the earlier ones. */
class LiveConnection implements CapturedConnection {
  readonly version: ProtocolVersion;
  readonly asked = new SubscriptionList();
  readonly granted = new SubscriptionList();
  isAccepted = false;
  willTopic: string | undefined;

  constructor(private readonly client: Client) {
    this.version = client.protocolVersion;
  }

  identity(): Identity {
    const {
      connection,
      address,
      port,
      transport,
      id,
      protocolVersion,
      keepalive,
      assignedId,
      target,
      sessionPresent,
      topicPrefix,
      authMethod,
      roles,
    } = this.client;
    const username = maskTokens(this.client.username);
    return {
      connection,
      address,
      port,
      transport,
      id,
      protocolVersion,
      keepalive,
      username,
      assignedId,
      target,
      sessionPresent,
      topicPrefix,
      authMethod,
      roles: storedRoles(roles),
    };
  }

  priorState(): PriorState | undefined {
    return this.isAccepted
      ? { willTopic: this.willTopic, asked: this.asked.all, granted: this.granted.all }
      : undefined;
  }

  track(event: PacketEvent): void {
    if (event.type === 'subscribe') this.asked.add(subscriptionsIn(event));
    else if (event.type === 'unsubscribe') this.asked.remove(subscriptionsIn(event));
    else if (event.type === 'connect' && event.packet?.cmd === 'connect')
      this.willTopic = event.packet.will?.topic;
  }
}

/** Writes all traffic to rotating pcapng files. It only observes, and never delays or changes a packet. */
export class CaptureHandler implements Handler {
  readonly name = 'capture';
  readonly needsDefects = true;
  readonly spool: Spool;
  private readonly connections = new Map<Client, LiveConnection>();
  private readonly now = systemClock();

  /** Throws if the folder cannot be written to. */
  constructor({ folder, maxSize, logger }: CaptureOptions) {
    try {
      mkdirSync(folder, { recursive: true, mode: OWNER_ONLY });
      accessSync(folder, constants.W_OK);
    } catch (error) {
      throw fileError('write to', folder, error);
    }
    this.spool = new Spool(new CaptureFolder(folder, maxSize, newRun()), logger);
  }

  packet(client: Client, event: PacketEvent): void {
    const captured = this.connectionOf(client);
    captured.track(event);
    if (!this.spool.admits(event.outcome === 'dropped' ? event.bytes.length : event.size)) return;
    const { bytes, bytesAfter } = event;
    const record = recordOf(event, bytesAfter);
    this.spool.add(captured, { time: this.now(), record, bytes, bytesAfter, audit: pendingAuditOf(event) });
  }

  connect(client: Client): void {
    this.connectionOf(client).isAccepted = true;
  }

  subscribe(client: Client, granted: Subscription[]): void {
    this.connectionOf(client).granted.add(granted);
  }

  unsubscribe(client: Client, _topics: string[], removed: Subscription[]): void {
    this.connectionOf(client).granted.remove(removed);
  }

  disconnect(client: Client, closed: CloseReason): void {
    this.spool.add(this.connectionOf(client), { time: this.now(), closed });
    this.connections.delete(client);
  }

  rejection({ address, port, transport }: Peer, closed: CloseReason): void {
    // Health probes connect without sending anything, and would fill the capture of a quiet proxy.
    if (closed.code === 'client-closed') return;
    const captured: CapturedConnection = {
      version: 4,
      identity: () => ({ address, port, transport }),
      priorState: () => undefined,
    };
    this.spool.add(captured, { time: this.now(), closed });
  }

  private connectionOf(client: Client): LiveConnection {
    let captured = this.connections.get(client);
    if (!captured) this.connections.set(client, (captured = new LiveConnection(client)));
    return captured;
  }
}
