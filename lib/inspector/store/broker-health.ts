import type { CloseKind } from '../../api.js';
import type { Clock } from '../../support/clock.js';
import type { Failure } from '../../support/connection-errors.js';
import { isoTime } from '../../support/times.js';
import type { Overview } from '../schema.js';
import type { Connection, NoConnackCause } from './connection.js';

const MAX_BROKERS = 100;
/** A client's failure outweighs a check for this long, since a check speaks no MQTT. */
const FAILURE_STANDS = 5000;
/** A broker that has answered this lately is up, though it has no client now. */
const ANSWER_STANDS = 5000;
/** Clients that lost a broker come back, and find it down, within this time. */
const RETRY = 60_000;

export interface BrokerProbe {
  readonly name: string;
  /** Resolves to why the broker cannot be reached, or to undefined if it can. */
  fault(): Promise<Failure | undefined>;
}

interface Down {
  readonly since: number;
  readonly last: number;
  readonly cause: string;
  readonly kind: CloseKind | undefined;
}

/** If the port was closed, any connection that the broker accepts shows that it is back. */
function wasPortClosed(down: Down | undefined): boolean {
  return down?.kind === 'connection-refused';
}

interface Broker {
  clients: number;
  lastAnswer: number;
  /** The versions of MQTT in which it has accepted a client. */
  readonly versions: Set<number>;
  /** When it was last found down with no client left, and its last answer before that. */
  lastOutage?: { readonly since: number; readonly lastAnswer: number };
  down: Down | undefined;
}

/** Which brokers are unreachable, by what clients have met and, where no client is connected, by asking. */
export class BrokerHealth {
  private readonly known = new Map<string, Broker>();

  constructor(
    private readonly now: Clock,
    private readonly probes: readonly BrokerProbe[],
  ) {
    for (const { name } of probes) this.named(name);
  }

  answered({ target }: Connection): void {
    const broker = this.named(target);
    broker.down = undefined;
    broker.lastAnswer = this.now();
  }

  accepted({ target, origin }: Connection): void {
    const broker = this.named(target);
    broker.clients++;
    broker.versions.add(origin.protocolVersion);
  }

  /** Tells what it means, if the broker ended the connection in place of a CONNACK. */
  closed({ target, origin, closed, isAccepted, hasReachedBroker }: Connection): NoConnackCause | undefined {
    const broker = this.named(target);
    if (isAccepted) broker.clients = Math.max(broker.clients - 1, 0);
    if (isAccepted || !closed || closed.defect) return undefined;
    const { code, kind, message, cause = message } = closed;
    if (code !== 'broker-unavailable' && code !== 'broker-closed') return undefined;
    if (hasReachedBroker && (code === 'broker-closed' || kind === 'hung-up')) {
      const isUntried = origin.protocolVersion !== 4 && !broker.versions.has(origin.protocolVersion);
      if (isUntried && (!broker.down || wasPortClosed(broker.down))) return 'version';
      if (broker.clients > 0 || this.now() - broker.lastAnswer < ANSWER_STANDS) return 'rejected';
    }
    this.failed(broker, cause, kind);
    return 'outage';
  }

  /** Call when someone looks. */
  async check(): Promise<void> {
    const ask = async (probe: BrokerProbe): Promise<void> => {
      const broker = this.named(probe.name);
      if (broker.clients > 0 && !broker.down) return;
      const fault = await probe.fault();
      const { last = 0 } = broker.down ?? {};
      if (fault) this.failed(broker, fault.message, fault.kind);
      else if (wasPortClosed(broker.down) || this.now() - last > FAILURE_STANDS) broker.down = undefined;
    };
    await Promise.all(this.probes.map(ask));
  }

  unreachable(): Overview['unreachable'] {
    return [...this.known].flatMap(([target, { down }]) =>
      down ? { target, since: isoTime(down.since), cause: down.cause, kind: down.kind } : [],
    );
  }

  /** When its broker was last found down. */
  lastOutage({ target = '' }: Connection): number | undefined {
    return this.known.get(target)?.lastOutage?.since;
  }

  /** Whether the broker, after it closed this connection, answered nobody until it was found down. */
  wasClosedByOutage({ target = '', closedAt }: Connection): boolean {
    const { since = -Infinity, lastAnswer = 0 } = this.known.get(target)?.lastOutage ?? {};
    return lastAnswer <= closedAt && closedAt <= since && since - closedAt < RETRY;
  }

  private failed(broker: Broker, cause: string, kind: CloseKind | undefined): void {
    const last = this.now();
    if (!broker.down && broker.clients === 0)
      broker.lastOutage = { since: last, lastAnswer: broker.lastAnswer };
    broker.down = {
      since: broker.down?.since ?? last,
      last,
      cause,
      kind,
    };
  }

  /** Beyond the limit, nothing is remembered of it. */
  private named(target = ''): Broker {
    let broker = this.known.get(target);
    if (broker) return broker;
    broker = { clients: 0, lastAnswer: -Infinity, versions: new Set(), down: undefined };
    if (this.known.size < MAX_BROKERS) this.known.set(target, broker);
    return broker;
  }
}
