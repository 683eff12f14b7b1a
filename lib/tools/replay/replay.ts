import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type { Client, ProtocolVersion } from '../../api.js';
import type { PriorState } from '../../capture/format.js';
import type { RecordedEvent } from '../../capture/read/recorded.js';
import { isStopped } from '../../packets/names.js';
import { sentFilters } from '../../record/filters.js';
import { MAX_TIMER } from '../../support/milliseconds.js';
import { mostRecent } from '../../support/recent.js';
import type { Dialer } from '../../transport/dialer.js';
import { DUP, WireError } from '../../wire/frame.js';
import { type Request, requestOf, subscribeRequest } from './requests.js';
import { type ResultCounter, ReplayClient } from './replay-client.js';

/**
 * When the replay is this many milliseconds behind, it stops preserving the order between clients in order to catch
 * up.
 */
const MAX_LAG = 1000;

export interface ReplayOptions {
  readonly dialer: Dialer;
  /** Infinity sends as fast as the broker takes it. */
  readonly speed: number;
  readonly keepsIds: boolean;
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly timeout: number;
}

export interface ReplaySummary {
  connections: number;
  messages: number;
  /** SUBSCRIBE and UNSUBSCRIBE packets. */
  subscriptions: number;
  acknowledged: number;
  /** The number of packets that failed, by reason. */
  readonly failed: Map<string, number>;
  readonly leftOut: Map<string, number>;
  /** The most that the replay fell behind the recorded timing, in milliseconds. */
  lag: number;
}

/** One queued action. A step without a request closes the client's connection. */
interface Step {
  readonly client: Client;
  readonly request?: Request;
  readonly time?: number;
}

function addTo(counts: Map<string, number>, reason: string, count: number): void {
  counts.set(reason, (counts.get(reason) ?? 0) + count);
}

/**
 * Sends what recorded clients published and subscribed to. `packet` only queues work, so await `catchUp` regularly to
 * send it.
 */
export class Replay implements ResultCounter {
  readonly summary: ReplaySummary = {
    connections: 0,
    messages: 0,
    subscriptions: 0,
    acknowledged: 0,
    failed: new Map(),
    leftOut: new Map(),
    lag: 0,
  };
  /** Appended to client ids, so that a replay does not take over the sessions of real devices. */
  private readonly suffix = `-r${randomBytes(2).toString('hex')}`;
  private readonly steps: Step[] = [];
  private readonly replayClients = new Map<string, { client: Client; replayClient: ReplayClient }>();
  /** Hashes of recent QoS 1 and 2 messages, for recognising their retransmissions. */
  private readonly sent = mostRecent<true>(100_000);
  private previous: ReplayClient | undefined;
  private start: { recorded: number; now: number } | undefined;

  constructor(private readonly options: ReplayOptions) {}

  acknowledged(count: number): void {
    this.summary.acknowledged += count;
  }

  failed(count: number, reason: string): void {
    addTo(this.summary.failed, reason, count);
  }

  /** Restores the subscriptions that a client made before the capture began. */
  resubscribe(client: Client, { asked: subscriptions }: PriorState): void {
    if (subscriptions.length > 0)
      this.steps.push({ client, request: subscribeRequest(subscriptions, client.protocolVersion) });
  }

  packet(client: Client, event: RecordedEvent, time: number): void {
    const { type, direction } = event;
    if (direction !== 'uplink' || (type !== 'publish' && type !== 'subscribe' && type !== 'unsubscribe'))
      return;
    const skipReason = this.reasonToSkip(client, event);
    try {
      if (skipReason === undefined)
        this.steps.push({ client, request: requestOf(event, client.protocolVersion), time });
      else addTo(this.summary.leftOut, skipReason, 1);
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      addTo(this.summary.leftOut, 'malformed', 1);
    }
  }

  disconnect(client: Client): void {
    this.steps.push({ client });
  }

  /** Runs the queued steps. Throws if the very first connection fails, since the others would fail too. */
  async catchUp(): Promise<void> {
    for (const { client, request, time } of this.steps.splice(0)) {
      if (request) await this.play(client, request, time);
      else if (this.replayClients.get(this.idOf(client))?.client === client)
        await this.close(this.idOf(client));
    }
  }

  async finish(): Promise<void> {
    await Promise.all([...this.replayClients.keys()].map((id) => this.close(id)));
  }

  private reasonToSkip(client: Client, event: RecordedEvent): string | undefined {
    const { outcome, isShortened, type, topic, packetId, bytes } = event;
    if (isStopped(outcome)) return outcome;
    if (outcome === 'generated') return 'made by the proxy';
    if (isShortened) return 'shortened';
    if (event.defect && !event.packet) return 'malformed';
    if (type !== 'publish') {
      if (!event.filterDecisions) return 'malformed';
      return sentFilters(event).length === 0 ? 'perhaps denied' : undefined;
    }
    if (topic === '') return 'with an unknown topic alias';
    if (packetId === undefined) return undefined;
    const key = `${crc32(bytes.subarray(1))} ${this.idOf(client).slice(0, 256)}`;
    if (bytes.readUInt8(0) & DUP && this.sent.has(key)) return 'retries of a message that was sent';
    this.sent.set(key, true);
    return undefined;
  }

  private idOf({ id, assignedId = id, connection }: Client): string {
    if (assignedId === '') return `replay-${connection}${this.suffix}`;
    return this.options.keepsIds ? assignedId : assignedId + this.suffix;
  }

  /** Sleeps until a recorded time is due, and returns how many milliseconds late the replay is. */
  private async waitFor(recorded: number | undefined): Promise<number> {
    if (recorded === undefined || this.options.speed === Infinity) return 0;
    this.start ??= { recorded, now: performance.now() };
    const due = this.start.now + (recorded - this.start.recorded) / this.options.speed;
    for (let wait; (wait = due - performance.now()) >= 1;) await sleep(Math.min(wait, MAX_TIMER));
    return performance.now() - due;
  }

  private async play(
    client: Client,
    { bytes, version, packetIdOffset, topic }: Request,
    time: number | undefined,
  ): Promise<void> {
    const { summary } = this;
    const replayClient = await this.replayClientFor(client, version);
    const lag = await this.waitFor(time);
    summary.lag = Math.max(summary.lag, lag);
    // To keep the order across connections, wait until the broker has acknowledged the previous client's packets.
    if (replayClient !== this.previous && lag < MAX_LAG) await this.previous?.settled();
    this.previous = replayClient;
    summary[topic === undefined ? 'subscriptions' : 'messages']++;
    await replayClient.send(bytes, packetIdOffset);
  }

  private async replayClientFor(client: Client, version: ProtocolVersion): Promise<ReplayClient> {
    const { dialer, username, password, timeout } = this.options;
    const clientId = this.idOf(client);
    const known = this.replayClients.get(clientId);
    // A guessed MQTT version can change during the capture, which needs a new connection.
    if (known?.client === client && known.replayClient.login.version === version) return known.replayClient;
    await this.close(clientId);
    const replayClient = new ReplayClient(dialer, { clientId, version, username, password }, this, timeout);
    this.replayClients.set(clientId, { client, replayClient });
    await replayClient.connected();
    if (replayClient.isAccepted) this.summary.connections++;
    else if (this.summary.connections === 0) throw new Error(`${dialer.name}: ${replayClient.failure ?? ''}`);
    return replayClient;
  }

  private async close(clientId: string): Promise<void> {
    const known = this.replayClients.get(clientId);
    this.replayClients.delete(clientId);
    await known?.replayClient.close();
  }
}
