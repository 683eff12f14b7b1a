// The state of each broker, from connection checks and from what happens to its clients.

import type { Client, CloseReason, Handler } from '../api.js';
import { type AckTimes, brokerSessionOf } from '../hooks/built-in-access.js';
import type { Logger } from '../support/logger.js';
import { Quota } from '../support/quota.js';
import type { BrokerCheck } from './broker-check.js';
import { DurationHistogram } from './counters.js';

/** The one label for all brokers that only a handler names, since nothing limits their number. */
const OTHER = 'other';
/** A request that has had no answer for this many milliseconds is logged. The alert uses the same threshold. */
const SILENCE = 5000;
const SILENCE_CHECK_INTERVAL = 1000;
/** A failed CONNECT counts for this many milliseconds, so that a broker that no client tries does not stay down. */
const FAILURE_LIFETIME = 5 * 60_000;
/** How many CONNECTs in a row must get no CONNACK before the broker counts as down. */
const MIN_UNANSWERED_CONNECTS = 3;

export interface BrokerStatus {
  readonly target: string;
  /** Undefined for the brokers that only a handler names, which are not checked. */
  readonly isUp: boolean | undefined;
  readonly refusesCredentials: boolean;
  readonly connections: number;
  /** The age of the oldest sampled request that has no answer yet, in milliseconds. */
  readonly longestWait: number;
}

/** What a broker's connected clients show at one moment. */
interface Usage {
  connections: number;
  longestWait: number;
  /** The client that has waited that long. */
  waitingClient?: Client;
}

/** What a broker has done with its clients' CONNECTs and requests. It logs each change. */
class Broker implements AckTimes {
  private refusedAt = -Infinity;
  private unansweredAt = -Infinity;
  private unansweredConnects = 0;
  /** How many of those timed out, as opposed to being closed by the broker. */
  private timedOutConnects = 0;
  /** The target that was last logged as silent, until it answers again. */
  private silentTarget: string | undefined;
  private hasAnswered = false;
  /** A broker may refuse some clients and accept others in turn, so even the changes are limited. */
  private readonly refusalLines = new Quota(1, 10_000);
  private isRefusalLogged = false;

  constructor(
    readonly check: BrokerCheck | undefined,
    private readonly ackTimes: DurationHistogram,
    private readonly logger: Logger,
  ) {}

  get refusesCredentials(): boolean {
    return performance.now() - this.refusedAt < FAILURE_LIFETIME;
  }

  /**
   * One device can make a healthy broker hang up on its CONNECT, so that counts only if no client is connected. Timeouts
   * always count, because an idle client can stay connected to a frozen broker for a long time.
   */
  ignoresConnects({ connections }: Usage): boolean {
    const isRecent = performance.now() - this.unansweredAt < FAILURE_LIFETIME;
    const failures = connections === 0 ? this.unansweredConnects : this.timedOutConnects;
    return isRecent && failures >= MIN_UNANSWERED_CONNECTS;
  }

  observe(milliseconds: number): void {
    this.hasAnswered = true;
    this.ackTimes.observe(milliseconds);
  }

  accepted({ target }: Client): void {
    if (this.isRefusalLogged) this.logger.info({ target }, 'broker accepts credentials again');
    this.isRefusalLogged = false;
    this.refusedAt = -Infinity;
    this.answeredConnect();
  }

  closed({ target }: Client, { code, kind, message }: CloseReason): void {
    if (kind === 'proxy-credentials') {
      this.refusedAt = performance.now();
      if (this.isRefusalLogged || !this.refusalLines.allows()) return;
      this.isRefusalLogged = true;
      this.logger.error({ target, reason: message }, 'broker refuses credentials');
    } else if (code === 'broker-refused') {
      this.answeredConnect();
    } else if ((code === 'broker-unavailable' || code === 'not-mqtt') && kind !== 'connection-refused') {
      // A refused connection is left to the connection check, which also sees at once when that ends.
      this.unansweredAt = performance.now();
      this.unansweredConnects++;
      if (kind === 'no-answer') this.timedOutConnects++;
    }
  }

  logSilence({ connections, longestWait, waitingClient }: Usage): void {
    if (longestWait >= SILENCE) {
      this.hasAnswered = false;
      if (this.silentTarget !== undefined) return;
      this.silentTarget = waitingClient?.target;
      const seconds = Math.floor(longestWait / 1000);
      this.logger.warn({ target: this.silentTarget, seconds, connections }, 'broker not answering');
    } else if (this.silentTarget !== undefined && this.hasAnswered) {
      this.logger.info({ target: this.silentTarget }, 'broker answers again');
      this.silentTarget = undefined;
    }
  }

  private answeredConnect(): void {
    this.unansweredConnects = 0;
    this.timedOutConnects = 0;
  }
}

export class BrokerMonitor {
  readonly ackTimes = new DurationHistogram();
  private brokers = new Map<string, Broker>();
  private readonly other: Broker;
  private clients: Iterable<Client> = [];
  private timer: NodeJS.Timeout | undefined;

  readonly handler: Handler = {
    name: 'broker-monitor',
    connect: (client) => {
      const broker = this.brokerOf(client);
      broker.accepted(client);
      brokerSessionOf(client)?.sampleAcks(broker);
    },
    disconnect: (client, reason) => {
      if (reason.by === 'broker') this.brokerOf(client).closed(client, reason);
    },
  };

  /** `configured` returns a check for each configured broker. The list changes when the rules are reloaded. */
  constructor(
    private readonly configured: () => readonly BrokerCheck[],
    private readonly logger: Logger,
  ) {
    this.other = new Broker(undefined, this.ackTimes, logger);
    this.updateBrokers();
  }

  start(clients: Iterable<Client>): void {
    this.clients = clients;
    this.timer = setInterval(() => {
      for (const [broker, usage] of this.usages()) broker.logSilence(usage);
    }, SILENCE_CHECK_INTERVAL).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** Checks every configured broker, unless it has a recent result. */
  read(): Promise<BrokerStatus[]> {
    this.updateBrokers();
    return Promise.all([...this.usages()].map(([broker, usage]) => statusOf(broker, usage)));
  }

  private updateBrokers(): void {
    const known = this.brokers;
    this.brokers = new Map();
    for (const check of this.configured()) {
      if (!this.brokers.has(check.name))
        this.brokers.set(check.name, known.get(check.name) ?? new Broker(check, this.ackTimes, this.logger));
    }
  }

  private brokerOf({ target = OTHER }: Client): Broker {
    return this.brokers.get(target) ?? this.other;
  }

  private usages(): Map<Broker, Usage> {
    const now = performance.now();
    const usages = new Map<Broker, Usage>();
    for (const broker of [...this.brokers.values(), this.other])
      usages.set(broker, { connections: 0, longestWait: 0 });
    for (const client of this.clients) {
      const session = brokerSessionOf(client);
      const usage = usages.get(this.brokerOf(client));
      if (!session || !usage) continue;
      usage.connections++;
      const wait = now - (session.unacknowledgedSince ?? now);
      if (wait <= usage.longestWait) continue;
      usage.longestWait = wait;
      usage.waitingClient = client;
    }
    return usages;
  }
}

async function statusOf(broker: Broker, usage: Usage): Promise<BrokerStatus> {
  const { check, refusesCredentials } = broker;
  const isUp = check && !(await check.fault()) && !refusesCredentials && !broker.ignoresConnects(usage);
  const { connections, longestWait } = usage;
  return { target: check?.name ?? OTHER, isUp, refusesCredentials, connections, longestWait };
}
