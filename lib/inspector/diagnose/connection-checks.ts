import { LRUCache } from 'lru-cache';
import type { CloseReason } from '../../api.js';
import { hostAndPort } from '../../support/host-and-port.js';
import type { Connection } from '../record/connection.js';
import { VERSION_NAMES } from '../vocabulary.js';
import { deviceKey, type Diagnoses } from './diagnoses.js';

const WINDOW = 60_000;
/** One takeover is a device that came back before the broker missed it. */
const TAKEOVERS_IN_A_FIGHT = 3;
const FAILURES_IN_A_LOOP = 5;
/** Brokers wait 1.5 keep-alives, but some round that down to whole seconds. */
const MISSED_KEEPALIVES = 1.25;
/** Keeps the keys under 20,000. The cache's own `max` would allocate them all at once. */
const KEY_OVERHEAD = 105;
const UNSUPPORTED_PROTOCOL_VERSION = 0x84;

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
function isFailure({ uplink }: Connection, { code }: CloseReason): boolean {
  if (code === 'client-closed') return uplink.messages === 0;
  return code !== 'client-disconnected' && code !== 'shutdown';
}

/** The diagnoses that come from how connections end. */
export class ConnectionChecks {
  /** The newest open connection for each client id that the broker was given. */
  private readonly holders = new Map<string, Connection>();
  private readonly takeovers = new Repeats(TAKEOVERS_IN_A_FIGHT);
  private readonly failures = new Repeats(FAILURES_IN_A_LOOP);

  constructor(private readonly diagnoses: Diagnoses) {}

  connecting(connection: Connection): void {
    if (connection.brokerClientId !== '') this.holders.set(connection.brokerClientId, connection);
  }

  closed(connection: Connection, reason: CloseReason): void {
    const holder = this.holders.get(connection.brokerClientId);
    if (holder === connection) this.holders.delete(connection.brokerClientId);
    const rival = holder === connection ? undefined : holder;
    const wasDropped = connection.isAccepted && reason.by === 'broker';

    if (reason.code === 'broker-refused' && reason.reasonCode === UNSUPPORTED_PROTOCOL_VERSION) {
      const message = `The broker refuses MQTT ${VERSION_NAMES[connection.origin.protocolVersion]}, which this client asked for.`;
      this.diagnoses.report('version-refused', connection.origin, message);
    } else if (reason.code === 'broker-unavailable' && !connection.isAccepted) {
      const { origin, target = 'its broker' } = connection;
      this.diagnoses.report(
        'broker-unreachable',
        origin,
        `Clients cannot get through to ${target}: ${reason.message}.`,
        undefined,
        target,
      );
    } else if (connection.wasTakenOver || (wasDropped && rival)) {
      this.checkForFight(connection, rival);
    } else {
      if (wasDropped || reason.code === 'keepalive-timeout') this.checkKeepalive(connection, reason);
      if (isFailure(connection, reason)) this.checkForLoop(connection, reason);
    }
  }

  private checkForFight({ origin }: Connection, rival: Connection | undefined): void {
    if (!this.takeovers.reachedBy(deviceKey(origin), this.diagnoses.now())) return;
    const winner = rival ? hostAndPort(rival.origin) : 'one that does not come through this proxy';
    const message = `Two devices seem to share this client id, and keep throwing each other out. Last, ${hostAndPort(origin)} lost it to ${winner}.`;
    this.diagnoses.report('client-id-conflict', origin, message);
  }

  private checkKeepalive({ origin, keepalive, lastHeard }: Connection, { code }: CloseReason): void {
    const silence = (this.diagnoses.now() - lastHeard) / 1000;
    if (code !== 'keepalive-timeout' && (keepalive === 0 || silence < keepalive * MISSED_KEEPALIVES)) return;
    const message = `The client must send something every ${keepalive} s, but was silent for ${Math.round(silence)} s and was dropped.`;
    this.diagnoses.report('keepalive-missed', origin, message);
  }

  private checkForLoop({ origin }: Connection, reason: CloseReason): void {
    if (!this.failures.reachedBy(deviceKey(origin), this.diagnoses.now())) return;
    const message = `The client keeps reconnecting: ${FAILURES_IN_A_LOOP} or more connections failed within a minute. The last one's end: ${reason.message}.`;
    this.diagnoses.report('reconnect-loop', origin, message);
  }
}
