import type { CloseKind } from '../../api.js';
import type { Clock } from '../../support/clock.js';
import type { Failure } from '../../support/connection-errors.js';
import { isoTime } from '../../support/times.js';
import type { Overview } from '../schema.js';
import type { Connection, NoConnackCause } from './connection.js';

const MAX_BROKERS = 100;
/** A successful probe does not clear a failure for this long, because a probe only connects and does not test MQTT. */
const FAILURE_HOLD_MS = 5000;
/** A broker that sent a CONNACK this recently counts as up, even if it has no clients now. */
const RECENT_CONNACK_MS = 5000;
/** Clients that lose a broker are expected to reconnect, and so find it down, within this time. */
const RECONNECT_WINDOW_MS = 60_000;

export interface BrokerProbe {
  readonly name: string;
  /** Resolves to why the broker cannot be reached, or to undefined if it can. */
  fault(): Promise<Failure | undefined>;
}

interface DownState {
  readonly since: number;
  readonly lastFailureAt: number;
  readonly cause: string;
  readonly kind: CloseKind | undefined;
}

/** If the port was closed, any connection that the broker accepts shows that it is back. */
function wasPortClosed(down: DownState | undefined): boolean {
  return down?.kind === 'connection-refused';
}

interface BrokerState {
  clients: number;
  lastConnackAt: number;
  /** The versions of MQTT in which it has accepted a client. */
  readonly versions: Set<number>;
  /** When the broker was last found down with no clients left, and the time of its last CONNACK before that. */
  lastOutage?: { readonly since: number; readonly lastConnackAt: number };
  down: DownState | undefined;
}

/** Tracks which brokers are unreachable, from the results of clients' connections and from probes. */
export class BrokerHealth {
  private readonly brokers = new Map<string, BrokerState>();

  constructor(
    private readonly now: Clock,
    private readonly probes: readonly BrokerProbe[],
  ) {
    for (const { name } of probes) this.stateOf(name);
  }

  noteConnack({ target }: Connection): void {
    const broker = this.stateOf(target);
    broker.down = undefined;
    broker.lastConnackAt = this.now();
  }

  noteAccepted({ target, origin }: Connection): void {
    const broker = this.stateOf(target);
    broker.clients++;
    broker.versions.add(origin.protocolVersion);
  }

  /** Notes a closed connection. If it failed on the broker's side before any CONNACK, returns the likely cause. */
  closed({ target, origin, closed, isAccepted, hasReachedBroker }: Connection): NoConnackCause | undefined {
    const broker = this.stateOf(target);
    if (isAccepted) broker.clients = Math.max(broker.clients - 1, 0);
    if (isAccepted || !closed || closed.defect) return undefined;
    const { code, kind, message, cause = message } = closed;
    if (code !== 'broker-unavailable' && code !== 'broker-closed') return undefined;
    if (hasReachedBroker && (code === 'broker-closed' || kind === 'hung-up')) {
      // Nearly every broker supports MQTT 3.1.1 (version 4), so that version is never suspected.
      const isNewVersion = origin.protocolVersion !== 4 && !broker.versions.has(origin.protocolVersion);
      if (isNewVersion && (!broker.down || wasPortClosed(broker.down))) return 'version';
      if (broker.clients > 0 || this.now() - broker.lastConnackAt < RECENT_CONNACK_MS) return 'rejected';
    }
    this.markDown(broker, cause, kind);
    return 'outage';
  }

  /** Probes each broker that has no clients or is marked down. It is called on each request for the overview. */
  async check(): Promise<void> {
    const runProbe = async (probe: BrokerProbe): Promise<void> => {
      const broker = this.stateOf(probe.name);
      if (broker.clients > 0 && !broker.down) return;
      const failure = await probe.fault();
      const { lastFailureAt = 0 } = broker.down ?? {};
      if (failure) this.markDown(broker, failure.message, failure.kind);
      else if (wasPortClosed(broker.down) || this.now() - lastFailureAt > FAILURE_HOLD_MS)
        broker.down = undefined;
    };
    await Promise.all(this.probes.map(runProbe));
  }

  unreachable(): Overview['unreachable'] {
    return [...this.brokers].flatMap(([target, { down }]) =>
      down ? { target, since: isoTime(down.since), cause: down.cause, kind: down.kind } : [],
    );
  }

  /** When this connection's broker was last found down. */
  lastOutage({ target = '' }: Connection): number | undefined {
    return this.brokers.get(target)?.lastOutage?.since;
  }

  /** Whether an outage explains this close: the broker sent no CONNACK afterwards, and was soon found to be down. */
  wasClosedByOutage({ target = '', closedAt }: Connection): boolean {
    const { since = -Infinity, lastConnackAt = 0 } = this.brokers.get(target)?.lastOutage ?? {};
    return lastConnackAt <= closedAt && closedAt <= since && since - closedAt < RECONNECT_WINDOW_MS;
  }

  private markDown(broker: BrokerState, cause: string, kind: CloseKind | undefined): void {
    const lastFailureAt = this.now();
    if (!broker.down && broker.clients === 0)
      broker.lastOutage = { since: lastFailureAt, lastConnackAt: broker.lastConnackAt };
    broker.down = {
      since: broker.down?.since ?? lastFailureAt,
      lastFailureAt,
      cause,
      kind,
    };
  }

  /** Finds or creates a broker's state. Beyond `MAX_BROKERS`, the new state is returned but not stored. */
  private stateOf(target = ''): BrokerState {
    let broker = this.brokers.get(target);
    if (broker) return broker;
    broker = { clients: 0, lastConnackAt: -Infinity, versions: new Set(), down: undefined };
    if (this.brokers.size < MAX_BROKERS) this.brokers.set(target, broker);
    return broker;
  }
}
