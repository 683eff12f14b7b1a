import { LRUCache } from 'lru-cache';
import type { Connection } from '../../store/connection.js';
import type { Moment } from '../../store/history.js';
import type { Message } from './message.js';
import { Session } from './session.js';

/** How many connections of one client id are remembered. */
const MAX_STAYS = 4;
const MAX_ABSENT_WEIGHT = 8 * 1024 * 1024;
const MAX_DELAYED_WILLS = 1000;
/** The caches' own `max` would allocate all their slots at once, so weights bound the count as well. */
const STAY_WEIGHT = 1024;

function keyOf({ target = '', stay }: Connection): string | undefined {
  return stay.brokerClientId === '' ? undefined : `${target} ${stay.brokerClientId}`;
}

/** A connection and those before it under its client id, oldest first. */
export function staysUpTo(last: Connection): Connection[] {
  return last.previous ? [...staysUpTo(last.previous), last] : [last];
}

function absentees(maxSize: number): LRUCache<string, Connection> {
  return new LRUCache({
    maxSize,
    sizeCalculation: (last): number =>
      staysUpTo(last).reduce((sum, { weight }) => sum + STAY_WEIGHT + weight, 0),
  });
}

/** Which session each connection has, and what becomes of its will. */
export class Sessions {
  private readonly present = new Map<string, Connection>();
  /** Those whose CONNECT the broker has yet to answer. */
  private readonly claims = new Map<string, Connection>();
  /** Apart, so that clients with random ids do not push out the sessions that the broker still holds. */
  private readonly away = absentees(MAX_ABSENT_WEIGHT);
  private readonly gone = absentees(MAX_ABSENT_WEIGHT / 4);
  /** Each with the time at which its will is due. */
  private readonly delayedWills = new Map<Connection, number>();
  private nextWillDue = Infinity;

  constructor(private readonly publishWill: (will: Message) => void) {}

  /** The last connection of each client id that is not connected. */
  absent(): Connection[] {
    return [...this.away.values(), ...this.gone.values()];
  }

  connecting(connection: Connection): void {
    const key = keyOf(connection);
    if (key !== undefined) this.claims.set(key, connection);
  }

  accepted(connection: Connection, now: Moment): void {
    const { stay, sessionPresent, hasConnect } = connection;
    const earlier = this.takePlace(connection);
    const couldLast = earlier && (!earlier.stay.left || earlier.stay.sessionExpiry !== 0);
    const resumed = sessionPresent && couldLast ? earlier.stay.session : undefined;
    stay.session = resumed ?? new Session(now, hasConnect && !sessionPresent);
    stay.arrived = now;
    if (!earlier) return;

    connection.previous = earlier;
    const oldest = staysUpTo(connection).at(-MAX_STAYS);
    if (oldest?.previous) [oldest.previous, oldest.stay.hasLostPast] = [undefined, true];
    if (!earlier.stay.left) this.leave(earlier, now, connection);
    if (!this.delayedWills.delete(earlier)) return;
    // The end of its session should end a will's delay too, but Mosquitto then drops the will.
    earlier.stay.will?.become(resumed ? 'cancelled' : 'doubtful', now);
  }

  closed(connection: Connection, now: Moment): void {
    const { stay, closed } = connection;
    const key = keyOf(connection);
    const claim = key === undefined ? undefined : this.claims.get(key);
    if (key !== undefined && claim === connection) this.claims.delete(key);
    if (!stay.arrived || stay.left) return;
    this.leave(connection, now, closed?.by === 'broker' ? claim : undefined);
    if (key === undefined) return;
    this.present.delete(key);
    (stay.sessionExpiry === 0 ? this.gone : this.away).set(key, connection);
  }

  /** Fires the wills whose delay is over. */
  advance(time: number, order: () => number): void {
    if (time < this.nextWillDue) return;
    this.nextWillDue = Infinity;
    for (const [connection, due] of [...this.delayedWills].sort(([, one], [, other]) => one - other)) {
      if (due > time) {
        this.nextWillDue = due;
        return;
      }
      this.delayedWills.delete(connection);
      this.fire(connection, { order: order(), time: due });
    }
  }

  /** Returns the connection that last had its client id. */
  private takePlace(connection: Connection): Connection | undefined {
    const key = keyOf(connection);
    if (key === undefined) return undefined;
    const earlier = this.present.get(key) ?? this.away.peek(key) ?? this.gone.peek(key);
    if (this.claims.get(key) === connection) this.claims.delete(key);
    this.away.delete(key);
    this.gone.delete(key);
    this.present.set(key, connection);
    return earlier === connection ? undefined : earlier;
  }

  private leave(connection: Connection, now: Moment, rival: Connection | undefined): void {
    const { stay } = connection;
    const { will, sessionExpiry = 0 } = stay;
    stay.left = now;
    connection.takenOverBy = rival && { address: rival.origin.address, port: rival.origin.port };
    if (will?.state !== 'armed') return;
    const delay = Math.min(will.delay, sessionExpiry);
    if (stay.hasWaivedWill) {
      will.become('discarded', now);
    } else if (delay === 0 && (!rival || rival.stay.isClean === true || sessionExpiry === 0)) {
      this.fire(connection, now);
    } else if (rival || this.delayedWills.size === MAX_DELAYED_WILLS) {
      will.become('doubtful', now);
    } else {
      will.become('delayed', now);
      this.delayedWills.set(connection, now.time + delay);
      this.nextWillDue = Math.min(this.nextWillDue, now.time + delay);
    }
  }

  private fire({ stay: { will }, sender }: Connection, moment: Moment): void {
    will?.become('fired', moment);
    if (will) this.publishWill(will.asMessage(sender));
  }
}
