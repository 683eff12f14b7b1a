// Works out why a connection closed. Both `why` and the diagnoses use this.

import type { CloseKind } from '../../../api.js';
import { Reason } from '../../../packets/names.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { Connection } from '../../store/connection.js';
import type { Closed, Finding, FindingCode } from '../../schema.js';
import { VERSION_NAMES } from '../../vocabulary.js';
import { quoted, formatDuration, joinSentences } from '../wording.js';

/**
 * Brokers wait 1.5 times the keep-alive, but some round that down to whole seconds, so a lower factor is used
 * here.
 */
const KEEPALIVE_FACTOR = 1.25;
const CLIENT_ID_NOT_VALID = 0x85;

export interface CloseCause extends Pick<Finding, 'certainty' | 'assumes'> {
  readonly code: FindingCode | 'version-refused';
  /** A clause to embed in a sentence, so it has no initial capital and no full stop. */
  readonly cause: string;
  /** Whole sentences. */
  readonly advice?: string;
}

const OBSERVED = { certainty: 'observed' } as const;

function likelyIf(assumption: string): Pick<CloseCause, 'certainty' | 'assumes'> {
  return { certainty: 'likely', assumes: [assumption] };
}

export function isTlsFailure(kind: CloseKind | undefined): boolean {
  return kind === 'tls-failed' || kind === 'tls-mismatch';
}

/** Interprets a failure to get through to a broker. A TLS failure has no advice, since its message includes some. */
export function outageCause(kind: CloseKind | undefined, cause: string): CloseCause & { code: FindingCode } {
  if (kind === 'upgrade-failed')
    return {
      code: 'client-refused',
      cause,
      advice:
        'The server there answered in HTTP, but did not accept the WebSocket upgrade. Check the path in MPROXY_TARGET, and any credentials that it expects. A status of 500 or above may come from a gateway whose broker is down.',
      ...OBSERVED,
    };
  const code = 'broker-unreachable';
  if (kind === 'hung-up' || kind === 'no-answer')
    return {
      code,
      cause,
      advice:
        'Something listens there, but does not answer in MQTT. Check the port and the scheme in MPROXY_TARGET, and any load balancer or proxy in front of the broker.',
      ...likelyIf('a working broker would have answered this client'),
    };
  return {
    code,
    cause,
    advice: isTlsFailure(kind) ? undefined : 'Start it, or correct MPROXY_TARGET.',
    ...OBSERVED,
  };
}

function describeUnusual({ unusual }: Connection): string | undefined {
  if (unusual.length === 0) return undefined;
  return `The broker has not been seen to accept what this CONNECT had: ${unusual.join(', ')}.`;
}

/** MQTT 3 has only five codes for a refusal, so brokers use them for other causes too. */
function refusalAdvice(connection: Connection, { code, reasonCode }: Closed): string {
  const isAboutLogin = reasonCode === Reason.badUserNameOrPassword || reasonCode === Reason.notAuthorized;
  const mayBeVague = code === 'broker-refused' && connection.origin.protocolVersion !== 5 && !isAboutLogin;
  return joinSentences(
    mayBeVague && describeUnusual(connection),
    mayBeVague &&
      reasonCode === CLIENT_ID_NOT_VALID &&
      'Mosquitto also gives this code for a keep-alive that its max_keepalive does not allow.',
    'It receives nothing until it is accepted.',
  );
}

function beforeAcceptance(connection: Connection, closed: Closed): CloseCause {
  const { origin, noConnackCause, since, closedAt } = connection;
  const { code, kind, by, message, reasonCode } = closed;
  const version = `MQTT ${VERSION_NAMES[origin.protocolVersion]}`;
  const hungUp = 'the broker hung up on its CONNECT without an answer';
  if (noConnackCause === 'outage')
    return outageCause(
      kind,
      kind === 'upgrade-failed'
        ? `the proxy's connection to the broker failed (${closed.cause ?? message})`
        : message,
    );
  if (noConnackCause === 'version')
    return {
      code: 'version-refused',
      cause: `${hungUp}, and has accepted no client in ${version}`,
      advice: joinSentences(
        "It may lack that version: try MQTT 3.1.1. If that fails too, check MPROXY_TARGET, and the broker's limit on connections.",
        describeUnusual(connection),
      ),
      ...likelyIf('the broker is up'),
    };
  if (noConnackCause === 'rejected' || noConnackCause === 'will')
    return {
      code: 'client-refused',
      cause: noConnackCause === 'will' ? hungUp : `${hungUp}, though it serves others`,
      advice: joinSentences(
        describeUnusual(connection),
        "The CONNECT breaks no rule of MQTT: look in the broker's log, at its limits, and at any load balancer in front of it.",
      ),
      ...likelyIf('the broker is up'),
    };
  if (code === 'broker-refused' && reasonCode === Reason.unsupportedProtocolVersion)
    return {
      code: 'version-refused',
      cause: `the broker refuses ${version}, which this client asked for`,
      ...OBSERVED,
    };
  if (by === 'client' && (code === 'client-closed' || code === 'client-disconnected'))
    return {
      code: 'client-left',
      cause: `${message} after ${formatDuration(closedAt - since)}, before it was answered`,
      ...OBSERVED,
    };
  return { code: 'client-refused', cause: message, advice: refusalAdvice(connection, closed), ...OBSERVED };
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
    ...likelyIf('the client did not mean to hang up at that point'),
  };
}

/** Whether, at `time`, the client had been silent for longer than its keep-alive allows. */
export function isOverdue({ keepalive, lastUplinkAt }: Connection, time: number): boolean {
  return keepalive > 0 && time - lastUplinkAt >= 1000 * keepalive * KEEPALIVE_FACTOR;
}

function afterAcceptance(connection: Connection, closed: Closed): CloseCause {
  const { origin, takenOverBy, wasTakenOver, keepalive, lastUplinkAt, closedAt } = connection;
  const { code, by, message, reasonCode } = closed;
  if (wasTakenOver || (takenOverBy && by === 'broker'))
    return {
      code: 'taken-over',
      cause: `${hostAndPort(origin)} was taken over by ${takenOverBy ? hostAndPort(takenOverBy) : 'a connection that does not come through this proxy'}`,
      advice:
        'A broker keeps one connection for each client id. If that is another device, give each device its own id.',
      ...OBSERVED,
    };
  const silence = closedAt - lastUplinkAt;
  if (code === 'keepalive-timeout' || (by === 'broker' && isOverdue(connection, closedAt)))
    return {
      code: 'keepalive-missed',
      cause: `it must send something every ${keepalive} s, but was silent for ${(silence / 1000).toFixed(silence < 10_000 ? 1 : 0)} s and was dropped`,
      advice: 'Keep its MQTT loop running, or raise its keep-alive.',
      ...(code === 'keepalive-timeout' || reasonCode === Reason.keepAliveTimeout
        ? OBSERVED
        : likelyIf('the broker had no other reason to close it')),
    };
  if (code === 'memory-pressure')
    return {
      code: 'thrown-out',
      cause: message,
      advice: 'Check that the client reads what it is sent, or give the proxy more memory.',
      ...OBSERVED,
    };
  if (code === 'client-closed' || code === 'client-disconnected')
    return repeatedCloseAfterDelivery(connection) ?? { code: 'client-left', cause: message, ...OBSERVED };
  if (code === 'broker-closed') return { code: 'unknown', cause: message, certainty: 'unknown' };
  return { code: 'thrown-out', cause: message, ...OBSERVED };
}

/** Returns undefined while the connection is open. */
export function closeCauseOf(connection: Connection): CloseCause | undefined {
  const { closed, isAccepted } = connection;
  if (!closed) return undefined;
  if (!closed.defect)
    return isAccepted ? afterAcceptance(connection, closed) : beforeAcceptance(connection, closed);
  const { message, clause } = closed.defect;
  const isUnexplained = ['broker-closed', 'broker-unavailable', 'client-closed'].includes(closed.code);
  return {
    code: 'invalid-packet',
    cause: `${message} (${clause})`,
    advice: 'Fix the client that sends this packet.',
    ...(isUnexplained ? likelyIf('that packet is why the connection was closed') : OBSERVED),
  };
}
