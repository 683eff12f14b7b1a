import { LRUCache } from 'lru-cache';
import type { Connection } from '../../store/connection.js';
import type { Moment } from '../../store/history.js';
import type { Message } from './message.js';
import { Session } from './session.js';

/** How many connections are remembered for each client id. */
const MAX_CONNECTIONS_PER_ID = 4;
/** The approximate memory, in bytes, for disconnected clients that still have a session. */
const MAX_OFFLINE_WEIGHT = 8 * 1024 * 1024;
const MAX_DELAYED_WILLS = 1000;
/**
 * The fixed cost of a connection. It also bounds their number, since LRUCache's `max` would allocate every
 * slot at once.
 */
const CONNECTION_WEIGHT = 1024;

/** Identifies a client id at one broker. Undefined if the connection has no client id. */
function keyOf({ target = '', brokerSide }: Connection): string | undefined {
  return brokerSide.brokerClientId === '' ? undefined : `${target} ${brokerSide.brokerClientId}`;
}

/** Returns the earlier connections with the same client id, oldest first, followed by this one. */
export function connectionsUpTo(last: Connection): Connection[] {
  return last.previous ? [...connectionsUpTo(last.previous), last] : [last];
}

/** Adds a connection to the chain of its client id, and drops the oldest one if the chain is then too long. */
export function linkToPrevious(connection: Connection, previous: Connection): void {
  connection.previous = previous;
  const oldest = connectionsUpTo(connection).at(-MAX_CONNECTIONS_PER_ID);
  if (!oldest?.previous) return;
  oldest.previous = undefined;
  oldest.brokerSide.hasForgottenPredecessors = true;
}

function createOfflineCache(maxSize: number): LRUCache<string, Connection> {
  return new LRUCache({
    maxSize,
    sizeCalculation: (last): number =>
      connectionsUpTo(last).reduce((sum, { weight }) => sum + CONNECTION_WEIGHT + weight, 0),
  });
}

/**
 * Tracks which session each connection uses, which connection takes over which, and what happens to their
 * wills.
 */
export class Sessions {
  private readonly online = new Map<string, Connection>();
  /** The connections whose CONNECT the broker has not answered yet. */
  private readonly awaitingConnack = new Map<string, Connection>();
  /**
   * Disconnected clients, split by whether their session outlives the connection. With one cache, clients
   * with random ids would evict the sessions that the broker still holds.
   */
  private readonly offlineWithSession = createOfflineCache(MAX_OFFLINE_WEIGHT);
  private readonly offlineWithoutSession = createOfflineCache(MAX_OFFLINE_WEIGHT / 4);
  /** Maps a closed connection to the time at which its will is due. */
  private readonly delayedWills = new Map<Connection, number>();
  private nextWillDue = Infinity;

  constructor(private readonly publishWill: (will: Message) => void) {}

  /** The last connection of each client id that is not connected. */
  disconnected(): Connection[] {
    return [...this.offlineWithSession.values(), ...this.offlineWithoutSession.values()];
  }

  connecting(connection: Connection): void {
    const key = keyOf(connection);
    if (key !== undefined) this.awaitingConnack.set(key, connection);
  }

  accepted(connection: Connection, now: Moment): void {
    const { brokerSide, sessionPresent, hasConnect } = connection;
    const earlier = this.register(connection);
    const couldResume = earlier && (!earlier.brokerSide.endedAt || earlier.brokerSide.sessionExpiry !== 0);
    const resumed = sessionPresent && couldResume ? earlier.brokerSide.session : undefined;
    brokerSide.session = resumed ?? new Session(now, hasConnect && !sessionPresent);
    brokerSide.acceptedAt = now;
    if (!earlier) return;

    linkToPrevious(connection, earlier);
    if (!earlier.brokerSide.endedAt) this.endConnection(earlier, now, connection);
    if (!this.delayedWills.delete(earlier)) return;
    // By the specification, a delayed will is sent when its session ends. Mosquitto drops it instead, so if
    // the session was not resumed, the outcome is not known.
    earlier.brokerSide.will?.setState(resumed ? 'cancelled' : 'doubtful', now);
  }

  closed(connection: Connection, now: Moment): void {
    const { brokerSide, closed } = connection;
    const key = keyOf(connection);
    const pending = key === undefined ? undefined : this.awaitingConnack.get(key);
    if (key !== undefined && pending === connection) this.awaitingConnack.delete(key);
    if (!brokerSide.acceptedAt || brokerSide.endedAt) return;
    // If the broker closes a connection while another CONNECT with its id is pending, that is a takeover.
    this.endConnection(connection, now, closed?.by === 'broker' ? pending : undefined);
    if (key === undefined) return;
    this.online.delete(key);
    this.keepOffline(key, connection);
  }

  /** Replaces the clients that are away with those of a saved capture. No traffic can follow. */
  restore(disconnected: readonly Connection[]): void {
    this.offlineWithSession.clear();
    this.offlineWithoutSession.clear();
    this.delayedWills.clear();
    for (const connection of disconnected) this.keepOffline(keyOf(connection) ?? '', connection);
  }

  /** Publishes the wills whose delay has passed. */
  advance(time: number, order: () => number): void {
    if (time < this.nextWillDue) return;
    this.nextWillDue = Infinity;
    for (const [connection, due] of [...this.delayedWills].sort(([, a], [, b]) => a - b)) {
      if (due > time) {
        this.nextWillDue = due;
        return;
      }
      this.delayedWills.delete(connection);
      this.fireWill(connection, { order: order(), time: due });
    }
  }

  private keepOffline(key: string, connection: Connection): void {
    const hasSession = connection.brokerSide.sessionExpiry !== 0;
    (hasSession ? this.offlineWithSession : this.offlineWithoutSession).set(key, connection);
  }

  /** Makes this the current connection for its client id, and returns the previous one. */
  private register(connection: Connection): Connection | undefined {
    const key = keyOf(connection);
    if (key === undefined) return undefined;
    const earlier =
      this.online.get(key) ?? this.offlineWithSession.peek(key) ?? this.offlineWithoutSession.peek(key);
    if (this.awaitingConnack.get(key) === connection) this.awaitingConnack.delete(key);
    this.offlineWithSession.delete(key);
    this.offlineWithoutSession.delete(key);
    this.online.set(key, connection);
    return earlier === connection ? undefined : earlier;
  }

  /**
   * Marks the connection as ended and decides what happens to its will. `takenOverBy` is the connection that
   * replaced it.
   */
  private endConnection(connection: Connection, now: Moment, takenOverBy: Connection | undefined): void {
    const { brokerSide } = connection;
    const { will, sessionExpiry = 0 } = brokerSide;
    brokerSide.endedAt = now;
    connection.takenOverBy = takenOverBy && {
      address: takenOverBy.origin.address,
      port: takenOverBy.origin.port,
    };
    if (will?.state !== 'armed') return;
    const delay = Math.min(will.delay, sessionExpiry);
    if (brokerSide.isWillDiscarded) {
      will.setState('discarded', now);
    } else if (
      delay === 0 &&
      (!takenOverBy || takenOverBy.brokerSide.isClean === true || sessionExpiry === 0)
    ) {
      this.fireWill(connection, now);
    } else if (takenOverBy || this.delayedWills.size === MAX_DELAYED_WILLS) {
      will.setState('doubtful', now);
    } else {
      will.setState('delayed', now);
      this.delayedWills.set(connection, now.time + delay);
      this.nextWillDue = Math.min(this.nextWillDue, now.time + delay);
    }
  }

  private fireWill({ brokerSide: { will }, sender }: Connection, moment: Moment): void {
    will?.setState('fired', moment);
    if (will) this.publishWill(will.asMessage(sender));
  }
}
