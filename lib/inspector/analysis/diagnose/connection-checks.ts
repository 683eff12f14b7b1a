import { LRUCache } from 'lru-cache';
import type { Connection } from '../../store/connection.js';
import type { Rejection } from '../../schema.js';
import { capitalised, joinSentences, formatDuration } from '../wording.js';
import { deviceKey, type Diagnoses } from './diagnoses.js';
import { type CloseCause, closeCauseOf, isTlsFailure } from './close-cause.js';

const WINDOW_MS = 60_000;
/**
 * A single takeover is normal: a device reconnected before the broker noticed that its old connection was
 * dead.
 */
const TAKEOVERS_IN_A_CONFLICT = 3;
const FAILURES_IN_A_LOOP = 5;
/**
 * The fixed cost of a key, which keeps their number under 20,000. LRUCache's `max` would allocate every slot
 * at once.
 */
const KEY_OVERHEAD = 105;
const REPORTER_OVERHEAD = 512;

/** Detects that an event has happened `threshold` times for one key within the window. */
class RepeatCounter {
  private readonly times = new LRUCache<string, number[]>({
    maxSize: 2 * 1024 * 1024,
    sizeCalculation: (_, key): number => key.length + KEY_OVERHEAD,
  });

  constructor(private readonly threshold: number) {}

  addAndCheck(key: string, now: number): boolean {
    const recent = [...(this.times.get(key) ?? []), now].filter((time) => now - time <= WINDOW_MS);
    this.times.set(key, recent.slice(-this.threshold));
    return recent.length >= this.threshold;
  }
}

/**
 * Whether a close counts towards a reconnect loop. It is normal for a sensor to connect, publish and close
 * every few seconds, with or without a DISCONNECT.
 */
function isFailure({ uplink, closed }: Connection, { code }: CloseCause): boolean {
  if (code === 'client-left') return closed?.code === 'client-closed' && uplink.messages === 0;
  return closed?.code !== 'shutdown';
}

export function describeSilence({ cadence }: Pick<Connection, 'cadence'>, now: number): string {
  return `published at least every ${formatDuration(cadence.interval)}, and now nothing for ${formatDuration(now - cadence.last)}`;
}

/** As much of a connection as is needed to notice that its device has stopped publishing. */
interface Reporter extends Pick<Connection, 'cadence' | 'since'> {
  readonly origin: Pick<Connection['origin'], 'clientId' | 'connection' | 'address'>;
}

/** Raises the diagnoses about connections that close or stop publishing. */
export class ConnectionChecks {
  private readonly takeovers = new RepeatCounter(TAKEOVERS_IN_A_CONFLICT);
  private readonly failures = new RepeatCounter(FAILURES_IN_A_LOOP);
  private readonly silent = new WeakSet<Reporter>();
  /** The devices that connect for each report, and are between two of them. */
  private readonly asleep = new LRUCache<string, Reporter>({
    maxSize: 4 * 1024 * 1024,
    sizeCalculation: (_, key): number => 2 * key.length + REPORTER_OVERHEAD,
  });

  constructor(private readonly diagnoses: Diagnoses) {}

  accepted({ origin }: Connection): void {
    const key = deviceKey(origin);
    const reporter = this.asleep.peek(key);
    this.asleep.delete(key);
    if (reporter && this.silent.has(reporter)) this.diagnoses.withdraw('gone-silent', origin);
  }

  closed(connection: Connection): void {
    const { diagnoses } = this;
    const { origin, cadence, since, takenOverBy, target = 'its broker' } = connection;
    const closeCause = closeCauseOf(connection);
    if (this.silent.delete(connection)) diagnoses.withdraw('gone-silent', origin);
    if (cadence.connectsToReport && !takenOverBy) {
      const { clientId, connection: number, address } = origin;
      this.asleep.set(deviceKey(origin), {
        origin: { clientId, connection: number, address },
        cadence,
        since,
      });
    }
    if (!closeCause) return;
    const { code, cause, advice } = closeCause;
    if (connection.noConnackCause === 'outage') {
      const message = `Clients cannot get through to ${target}: ${cause}.`;
      diagnoses.report('broker-unreachable', origin, message, {
        subject: target,
        advice: advice ?? 'Clients retry by themselves.',
      });
    } else if (code === 'invalid-packet') {
      diagnoses.report(code, origin, `The connection ended after this: ${cause}.`);
    } else if (code === 'version-refused') {
      diagnoses.report(code, origin, joinSentences(`${capitalised(cause)}.`, advice));
    } else if (code === 'taken-over') {
      const message = `Two devices seem to share this client id, and keep disconnecting each other. Most recently, ${cause}.`;
      if (this.takeovers.addAndCheck(deviceKey(origin), diagnoses.now()))
        diagnoses.report('client-id-conflict', origin, message);
    } else {
      if (code === 'keepalive-missed') diagnoses.report(code, origin, `${capitalised(cause)}.`);
      if (isFailure(connection, closeCause)) this.checkForLoop(connection, closeCause);
    }
  }

  /**
   * Handles a close before the CONNECT. Port scanners cause these too, but the operator can tell by the
   * address.
   */
  rejected({ address, closed: { kind, message, defect } }: Rejection): void {
    const origin = { clientId: '', connection: 0, address };
    const from = `A connection from ${address} ended before its CONNECT`;
    if (defect)
      this.diagnoses.report('invalid-packet', origin, `${from}: ${defect.message} (${defect.clause}).`);
    else if (isTlsFailure(kind)) this.diagnoses.report('tls-failed', origin, `${from}: ${message}.`);
  }

  /** Call this about once a second. */
  checkForSilence(open: readonly Connection[], now: number): void {
    for (const connection of open) this.checkReporter(connection, now, 'It is still connected.');
    for (const reporter of this.asleep.values())
      this.checkReporter(reporter, now, 'It connects for each report, and has not come back.');
  }

  private checkReporter(reporter: Reporter, now: number, state: string): void {
    const { origin, cadence, since } = reporter;
    if (!cadence.hasStopped(now, since)) {
      if (this.silent.delete(reporter)) this.diagnoses.withdraw('gone-silent', origin);
    } else if (!this.silent.has(reporter)) {
      this.silent.add(reporter);
      this.diagnoses.report(
        'gone-silent',
        origin,
        (time) => `${state} It ${describeSilence({ cadence }, time)}.`,
      );
    }
  }

  private checkForLoop({ origin, suspectDelivery }: Connection, { code, cause, advice }: CloseCause): void {
    const isLoop = this.failures.addAndCheck(deviceKey(origin), this.diagnoses.now());
    if (code === 'hung-up-on-delivery') {
      const message = `The client keeps reconnecting: ${cause}.`;
      this.diagnoses.report('reconnect-loop', origin, message, { topic: suspectDelivery.topic, advice });
    } else if (isLoop) {
      const message = `The client keeps reconnecting: ${FAILURES_IN_A_LOOP} or more connections failed within a minute. The last one ended because of this: ${cause}.`;
      this.diagnoses.report('reconnect-loop', origin, message);
    }
  }
}
