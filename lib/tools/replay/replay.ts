import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type { Client, ProtocolVersion } from '../../api.js';
import type { Standing } from '../../capture/format.js';
import type { RecordedEvent } from '../../capture/read/recorded.js';
import { isStopped } from '../../packets/names.js';
import { sentFilters } from '../../record/filters.js';
import { MAX_TIMER } from '../../support/milliseconds.js';
import { mostRecent } from '../../support/recent.js';
import type { Dialer } from '../../transport/dialer.js';
import { DUP, WireError } from '../../wire/frame.js';
import { type Request, requestOf, subscribeRequest } from './requests.js';
import { type Outcomes, StandIn } from './replay-client.js';

/** This far behind, order between clients gives way to timing. */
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
  /** By reason. */
  readonly failed: Map<string, number>;
  readonly leftOut: Map<string, number>;
  /** The furthest that it fell behind the recorded timing, in milliseconds. */
  lag: number;
}

/** Without a request, the client's connection ends. */
interface Step {
  readonly client: Client;
  readonly request?: Request;
  readonly time?: number;
}

function addTo(counts: Map<string, number>, reason: string, count: number): void {
  counts.set(reason, (counts.get(reason) ?? 0) + count);
}

/** Plays what recorded clients published and subscribed to. Tell it of packets, and wait for `catchUp` now and then. */
export class Replay implements Outcomes {
  readonly summary: ReplaySummary = {
    connections: 0,
    messages: 0,
    subscriptions: 0,
    acknowledged: 0,
    failed: new Map(),
    leftOut: new Map(),
    lag: 0,
  };
  private readonly suffix = `-r${randomBytes(2).toString('hex')}`;
  private readonly steps: Step[] = [];
  private readonly standIns = new Map<string, { client: Client; standIn: StandIn }>();
  /** The last messages at QoS 1 and 2, to know their retries by. */
  private readonly sent = mostRecent<true>(100_000);
  private previous: StandIn | undefined;
  private start: { recorded: number; now: number } | undefined;

  constructor(private readonly options: ReplayOptions) {}

  acknowledged(count: number): void {
    this.summary.acknowledged += count;
  }

  failed(count: number, reason: string): void {
    addTo(this.summary.failed, reason, count);
  }

  /** For a client whose capture begins after its SUBSCRIBE. */
  resubscribe(client: Client, { asked: standing }: Standing): void {
    if (standing.length > 0)
      this.steps.push({ client, request: subscribeRequest(standing, client.protocolVersion) });
  }

  packet(client: Client, event: RecordedEvent, time: number): void {
    const { type, direction } = event;
    if (direction !== 'uplink' || (type !== 'publish' && type !== 'subscribe' && type !== 'unsubscribe'))
      return;
    const excuse = this.excuseFor(client, event);
    try {
      if (excuse === undefined)
        this.steps.push({ client, request: requestOf(event, client.protocolVersion), time });
      else addTo(this.summary.leftOut, excuse, 1);
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      addTo(this.summary.leftOut, 'malformed', 1);
    }
  }

  disconnect(client: Client): void {
    this.steps.push({ client });
  }

  /** Throws if the very first connection fails, since the others would too. */
  async catchUp(): Promise<void> {
    for (const { client, request, time } of this.steps.splice(0)) {
      if (request) await this.play(client, request, time);
      else if (this.standIns.get(this.idOf(client))?.client === client) await this.close(this.idOf(client));
    }
  }

  async finish(): Promise<void> {
    await Promise.all([...this.standIns.keys()].map((id) => this.close(id)));
  }

  private excuseFor(client: Client, event: RecordedEvent): string | undefined {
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

  /** How far behind the recorded timing it is, once that time has come. */
  private async waitFor(recorded: number | undefined): Promise<number> {
    if (recorded === undefined || this.options.speed === Infinity) return 0;
    this.start ??= { recorded, now: performance.now() };
    const due = this.start.now + (recorded - this.start.recorded) / this.options.speed;
    for (let wait; (wait = due - performance.now()) >= 1;) await sleep(Math.min(wait, MAX_TIMER));
    return performance.now() - due;
  }

  private async play(
    client: Client,
    { bytes, version, idAt, topic }: Request,
    time: number | undefined,
  ): Promise<void> {
    const { summary } = this;
    const standIn = await this.standInFor(client, version);
    const lag = await this.waitFor(time);
    summary.lag = Math.max(summary.lag, lag);
    // Only the broker's answer shows that one client's packet is ahead of another's.
    if (standIn !== this.previous && lag < MAX_LAG) await this.previous?.settled();
    this.previous = standIn;
    summary[topic === undefined ? 'subscriptions' : 'messages']++;
    await standIn.send(bytes, idAt);
  }

  private async standInFor(client: Client, version: ProtocolVersion): Promise<StandIn> {
    const { dialer, username, password, timeout } = this.options;
    const clientId = this.idOf(client);
    const known = this.standIns.get(clientId);
    // A version that was guessed may be corrected.
    if (known?.client === client && known.standIn.login.version === version) return known.standIn;
    await this.close(clientId);
    const standIn = new StandIn(dialer, { clientId, version, username, password }, this, timeout);
    this.standIns.set(clientId, { client, standIn });
    await standIn.connected();
    if (standIn.isAccepted) this.summary.connections++;
    else if (this.summary.connections === 0) throw new Error(`${dialer.name}: ${standIn.fault ?? ''}`);
    return standIn;
  }

  private async close(clientId: string): Promise<void> {
    const known = this.standIns.get(clientId);
    this.standIns.delete(clientId);
    await known?.standIn.close();
  }
}
