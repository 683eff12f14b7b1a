import type { CloseKind } from '../../api.js';
import type { Clock } from '../../support/clock.js';
import type { Failure } from '../../support/connection-errors.js';
import { isoTime } from '../../support/times.js';
import type { Overview } from '../schema.js';
import type { Connection, NoConnackCause } from './connection.js';

const MAX_BROKERS = 100;
/** Every broker must accept a client id of this length (MQTT-3.1.3-5). */
const MAX_PORTABLE_ID = 23;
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

export interface DownState {
  readonly since: number;
  readonly lastFailureAt: number;
  readonly cause: string;
  readonly kind: CloseKind | undefined;
}

export interface Outage {
  readonly since: number;
  readonly lastConnackAt: number;
}

/** If the port was closed, any connection that the broker accepts shows that it is back. */
function wasPortClosed(down: DownState | undefined): boolean {
  return down?.kind === 'connection-refused';
}

/** The parts of a will that brokers can be set to refuse. In MQTT 3 they do that by hanging up. */
function willFeatures({ brokerSide: { will } }: Connection): string[] {
  if (will?.state !== 'armed') return [];
  const { retain, qos } = will.content;
  return [retain ? 'a retained will' : '', qos > 0 ? `a will at QoS ${qos}` : ''].filter(Boolean);
}

/** The optional parts of a connection's CONNECT, as noun phrases. There are only a few, so a set of them is bounded. */
function featuresOf(connection: Connection): string[] {
  const { keepalive, brokerSide } = connection;
  const { length } = brokerSide.brokerClientId;
  return [
    ...willFeatures(connection),
    length === 0 ? 'no client id' : '',
    length > MAX_PORTABLE_ID ? `a client id of over ${MAX_PORTABLE_ID} characters` : '',
    keepalive === 0 ? 'no keep-alive' : '',
  ].filter(Boolean);
}

export interface BrokerState {
  clients: number;
  lastConnackAt: number;
  /** The versions of MQTT in which it has accepted a client. */
  readonly versions: Set<number>;
  /** What `featuresOf` has found in the CONNECTs that it accepted, and the longest keep-alive among them. */
  readonly features: Set<string>;
  longestKeepalive: number;
  /** When the broker was last found down with no clients left, and the time of its last CONNACK before that. */
  lastOutage?: Outage | undefined;
  down: DownState | undefined;
}

/** Tracks which brokers are unreachable, from the results of clients' connections and from probes. */
export class BrokerHealth {
  /** By URL. */
  readonly states = new Map<string, BrokerState>();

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

  noteAccepted(connection: Connection): void {
    const broker = this.stateOf(connection.target);
    broker.clients++;
    broker.versions.add(connection.origin.protocolVersion);
    for (const feature of featuresOf(connection)) broker.features.add(feature);
    broker.longestKeepalive = Math.max(broker.longestKeepalive, connection.keepalive);
  }

  /** What a connection's CONNECT had that the broker has not been seen to accept, as noun phrases. */
  unusualIn(connection: Connection): string[] {
    if (!connection.hasReachedBroker) return [];
    const { keepalive, target } = connection;
    const { features, longestKeepalive } = this.stateOf(target);
    const unusual = featuresOf(connection).filter((feature) => !features.has(feature));
    return keepalive > longestKeepalive ? [...unusual, `a keep-alive of ${keepalive} s`] : unusual;
  }

  /** Notes a closed connection. If it failed on the broker's side before any CONNACK, returns the likely cause. */
  closed(connection: Connection): NoConnackCause | undefined {
    const { target, origin, closed, isAccepted, hasReachedBroker } = connection;
    const broker = this.stateOf(target);
    if (isAccepted) broker.clients = Math.max(broker.clients - 1, 0);
    if (isAccepted || !closed || closed.defect) return undefined;
    const { code, kind, message, cause = message } = closed;
    if (code !== 'broker-unavailable' && code !== 'broker-closed') return undefined;
    if (hasReachedBroker && (code === 'broker-closed' || kind === 'hung-up')) {
      // Nearly every broker supports MQTT 3.1.1 (version 4), so that version is never suspected.
      const isNewVersion = origin.protocolVersion !== 4 && !broker.versions.has(origin.protocolVersion);
      const hasNewWill = willFeatures(connection).some((feature) => !broker.features.has(feature));
      const mayBeUp = !broker.down || wasPortClosed(broker.down);
      if (mayBeUp && (isNewVersion || hasNewWill)) {
        // It has accepted the TCP connection, so its port is no longer closed.
        broker.down = undefined;
        return isNewVersion ? 'version' : 'will';
      }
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
    return [...this.states].flatMap(([target, { down }]) =>
      down ? { target, since: isoTime(down.since), cause: down.cause, kind: down.kind } : [],
    );
  }

  /** When this connection's broker was last found down. */
  lastOutage({ target = '' }: Connection): number | undefined {
    return this.states.get(target)?.lastOutage?.since;
  }

  /** Whether an outage explains this close: the broker sent no CONNACK afterwards, and was soon found to be down. */
  wasClosedByOutage({ target = '', closedAt }: Connection): boolean {
    const { since = -Infinity, lastConnackAt = 0 } = this.states.get(target)?.lastOutage ?? {};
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
    let broker = this.states.get(target);
    if (broker) return broker;
    broker = {
      clients: 0,
      lastConnackAt: -Infinity,
      versions: new Set(),
      features: new Set(),
      longestKeepalive: 0,
      down: undefined,
    };
    if (this.states.size < MAX_BROKERS) this.states.set(target, broker);
    return broker;
  }
}
