// Works out why a connection closed. Both `why` and the diagnoses use this.

import type { CloseKind } from '../../../api.js';
import { Reason } from '../../../packets/names.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { Connection } from '../../store/connection.js';
import type { Closed, FindingCode } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { quoted, formatDuration } from '../wording.js';

/**
 * Brokers wait 1.5 times the keep-alive, but some round that down to whole seconds, so a lower factor is used
 * here.
 */
const KEEPALIVE_FACTOR = 1.25;

export interface CloseCause {
  readonly code: FindingCode | 'version-refused';
  /** A clause to embed in a sentence, so it has no initial capital and no full stop. */
  readonly cause: string;
  /** Whole sentences. */
  readonly advice?: string;
}

export function isTlsFailure(kind: CloseKind | undefined): boolean {
  return kind === 'tls-failed' || kind === 'tls-mismatch';
}

/** Advice for an unreachable broker. There is none for a TLS failure, whose message already includes advice. */
export function outageAdvice(kind: CloseKind | undefined): string | undefined {
  if (isTlsFailure(kind)) return undefined;
  if (kind === 'hung-up' || kind === 'no-answer')
    return 'Something listens there, but does not answer in MQTT. Check the port and the scheme in MPROXY_TARGET, and any load balancer or proxy in front of the broker.';
  return 'Start it, or correct MPROXY_TARGET.';
}

function beforeAcceptance(
  { origin, noConnackCause, since, closedAt }: Connection,
  closed: Closed,
): CloseCause {
  const { code, kind, by, message, reasonCode } = closed;
  const version = `MQTT ${VERSION_NAMES[origin.protocolVersion]}`;
  if (noConnackCause === 'outage')
    return { code: 'broker-unreachable', cause: message, advice: outageAdvice(kind) };
  if (noConnackCause === 'version')
    return {
      code: 'version-refused',
      cause: `the broker hung up on its CONNECT without an answer, and has accepted no client in ${version}`,
      advice:
        "It may lack that version: try MQTT 3.1.1. If that fails too, check MPROXY_TARGET, and the broker's limit on connections.",
    };
  if (noConnackCause === 'rejected')
    return {
      code: 'client-refused',
      cause: 'the broker hung up on its CONNECT without an answer, though it serves others',
      advice: "The CONNECT breaks no rule of MQTT: look at the broker's log, and its limit on connections.",
    };
  if (code === 'broker-refused' && reasonCode === Reason.unsupportedProtocolVersion)
    return { code: 'version-refused', cause: `the broker refuses ${version}, which this client asked for` };
  if (by === 'client' && (code === 'client-closed' || code === 'client-disconnected'))
    return {
      code: 'client-left',
      cause: `${message} after ${formatDuration(closedAt - since)}, before it was answered`,
    };
  return { code: 'client-refused', cause: message, advice: 'It receives nothing until it is accepted.' };
}

function hungUpOnDelivery({ closed, closedAt, suspectDelivery }: Connection): boolean {
  const reportedError = closed?.code === 'client-disconnected' && closed.kind === 'error-reported';
  return (closed?.code === 'client-closed' || reportedError) && suspectDelivery.couldCauseCloseAt(closedAt);
}

/**
 * Detects a client that closes the connection after a particular delivery. Once may be chance, so the
 * previous connection must have closed after a delivery with the same topic and a similar size.
 */
function repeatedCloseAfterDelivery(connection: Connection): CloseCause | undefined {
  const { previous, closedAt, suspectDelivery } = connection;
  const { topic, size, time } = suspectDelivery;
  const isSame =
    previous?.suspectDelivery.topic === topic && Math.abs(previous.suspectDelivery.size - size) <= size / 4;
  if (!isSame || !hungUpOnDelivery(connection) || !hungUpOnDelivery(previous)) return undefined;
  return {
    code: 'hung-up-on-delivery',
    cause: `it hung up ${formatDuration(closedAt - time)} after it was sent ${quoted(topic)}, a packet of ${size} bytes, as it did on the connection before`,
    advice:
      'That message may be too large for its buffer, or crash it. Enlarge the buffer, or clear the message.',
  };
}

/** Whether, at `time`, the client had been silent for longer than its keep-alive allows. */
export function isOverdue({ keepalive, lastUplinkAt }: Connection, time: number): boolean {
  return keepalive > 0 && time - lastUplinkAt >= 1000 * keepalive * KEEPALIVE_FACTOR;
}

function afterAcceptance(connection: Connection, closed: Closed): CloseCause {
  const { origin, takenOverBy, wasTakenOver, keepalive, lastUplinkAt, closedAt } = connection;
  const { code, by, message } = closed;
  if (wasTakenOver || (takenOverBy && by === 'broker'))
    return {
      code: 'taken-over',
      cause: `${hostAndPort(origin)} was taken over by ${takenOverBy ? hostAndPort(takenOverBy) : 'a connection that does not come through this proxy'}`,
      advice:
        'A broker keeps one connection for each client id. If that is another device, give each device its own id.',
    };
  const silence = closedAt - lastUplinkAt;
  if (code === 'keepalive-timeout' || (by === 'broker' && isOverdue(connection, closedAt)))
    return {
      code: 'keepalive-missed',
      cause: `it must send something every ${keepalive} s, but was silent for ${(silence / 1000).toFixed(silence < 10_000 ? 1 : 0)} s and was dropped`,
      advice: 'Keep its MQTT loop running, or raise its keep-alive.',
    };
  if (code === 'memory-pressure')
    return {
      code: 'thrown-out',
      cause: message,
      advice: 'Check that the client reads what it is sent, or give the proxy more memory.',
    };
  if (code === 'client-closed' || code === 'client-disconnected')
    return repeatedCloseAfterDelivery(connection) ?? { code: 'client-left', cause: message };
  return { code: code === 'broker-closed' ? 'unknown' : 'thrown-out', cause: message };
}

/** Returns undefined while the connection is open. */
export function closeCauseOf(connection: Connection): CloseCause | undefined {
  const { closed, isAccepted } = connection;
  if (!closed) return undefined;
  if (!closed.defect)
    return isAccepted ? afterAcceptance(connection, closed) : beforeAcceptance(connection, closed);
  const { message, clause } = closed.defect;
  return {
    code: 'invalid-packet',
    cause: `${message} (${clause})`,
    advice: 'Fix the client that sends this packet.',
  };
}
