import { LRUCache } from 'lru-cache';
import type { Connection } from '../../store/connection.js';
import type { Rejection } from '../../schema.js';
import { capitalised, sentences, span } from '../wording.js';
import { deviceKey, type Diagnoses } from './diagnoses.js';
import { type Ending, endingOf, isTlsFailure } from './close-cause.js';

const WINDOW = 60_000;
/** One takeover is a device that came back before the broker missed it. */
const TAKEOVERS_IN_A_FIGHT = 3;
const FAILURES_IN_A_LOOP = 5;
/** Keeps the keys under 20,000. The cache's own `max` would allocate them all at once. */
const KEY_OVERHEAD = 105;

/** Tells when something has happened to one key `threshold` times within the window. */
class Repeats {
  private readonly times = new LRUCache<string, number[]>({
    maxSize: 2 * 1024 * 1024,
    sizeCalculation: (_, key): number => key.length + KEY_OVERHEAD,
  });

  constructor(private readonly threshold: number) {}

  reachedBy(key: string, now: number): boolean {
    const recent = [...(this.times.get(key) ?? []), now].filter((time) => now - time <= WINDOW);
    this.times.set(key, recent.slice(-this.threshold));
    return recent.length >= this.threshold;
  }
}

/** A sensor may well connect, publish and hang up every few seconds, with or without a DISCONNECT. */
function isFailure({ uplink, closed }: Connection, { code }: Ending): boolean {
  if (code === 'client-left') return closed?.code === 'client-closed' && uplink.messages === 0;
  return closed?.code !== 'shutdown';
}

export function silenceOf({ cadence }: Connection, now: number): string {
  return `published at least every ${span(cadence.interval)}, and now nothing for ${span(now - cadence.last)}`;
}

/** The diagnoses that come from how connections end, or fall silent. */
export class ConnectionChecks {
  private readonly takeovers = new Repeats(TAKEOVERS_IN_A_FIGHT);
  private readonly failures = new Repeats(FAILURES_IN_A_LOOP);
  private readonly silent = new WeakSet<Connection>();

  constructor(private readonly diagnoses: Diagnoses) {}

  closed(connection: Connection): void {
    const { diagnoses } = this;
    const { origin, target = 'its broker' } = connection;
    const ending = endingOf(connection);
    if (this.silent.delete(connection)) diagnoses.withdraw('gone-silent', origin);
    if (!ending) return;
    const { code, cause, advice } = ending;
    if (code === 'broker-unreachable') {
      const message = `Clients cannot get through to ${target}: ${cause}.`;
      diagnoses.report(code, origin, message, {
        subject: target,
        advice: advice ?? 'Clients retry by themselves.',
      });
    } else if (code === 'invalid-packet') {
      diagnoses.report(code, origin, `The connection ended after this: ${cause}.`);
    } else if (code === 'version-refused') {
      diagnoses.report(code, origin, sentences(`${capitalised(cause)}.`, advice));
    } else if (code === 'taken-over') {
      const message = `Two devices seem to share this client id, and keep throwing each other out. Last, ${cause}.`;
      if (this.takeovers.reachedBy(deviceKey(origin), diagnoses.now()))
        diagnoses.report('client-id-conflict', origin, message);
    } else {
      if (code === 'keepalive-missed') diagnoses.report(code, origin, `${capitalised(cause)}.`);
      if (isFailure(connection, ending)) this.checkForLoop(connection, ending);
    }
  }

  /** Scanners fail handshakes too, but an operator who sees an address knows which it is. */
  rejected({ address, closed: { kind, message, defect } }: Rejection): void {
    const origin = { clientId: '', connection: 0, address };
    const from = `A connection from ${address} ended before its CONNECT`;
    if (defect)
      this.diagnoses.report('invalid-packet', origin, `${from}: ${defect.message} (${defect.clause}).`);
    else if (isTlsFailure(kind)) this.diagnoses.report('tls-failed', origin, `${from}: ${message}.`);
  }

  /** Call for each open connection, every second or so. */
  checkForSilence(connection: Connection, now: number): void {
    const { origin, cadence, since } = connection;
    if (!cadence.hasStopped(now, since)) {
      if (this.silent.delete(connection)) this.diagnoses.withdraw('gone-silent', origin);
    } else if (!this.silent.has(connection)) {
      this.silent.add(connection);
      const message = (time: number): string => `It is still connected. It ${silenceOf(connection, time)}.`;
      this.diagnoses.report('gone-silent', origin, message);
    }
  }

  private checkForLoop({ origin, suspectDelivery }: Connection, { code, cause, advice }: Ending): void {
    const isLoop = this.failures.reachedBy(deviceKey(origin), this.diagnoses.now());
    if (code === 'hung-up-on-delivery') {
      const message = `The client keeps reconnecting: ${cause}.`;
      this.diagnoses.report('reconnect-loop', origin, message, { topic: suspectDelivery.topic, advice });
    } else if (isLoop) {
      const message = `The client keeps reconnecting: ${FAILURES_IN_A_LOOP} or more connections failed within a minute. The last one's end: ${cause}.`;
      this.diagnoses.report('reconnect-loop', origin, message);
    }
  }
}
