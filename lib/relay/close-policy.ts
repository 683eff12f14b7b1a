// Works out why a connection closed, and whether the client is sent that reason in a CONNACK or a DISCONNECT.

import { encodeDisconnect, encodeRefusal } from '../wire/codec.js';
import type { ProtocolVersion } from '../wire/frame.js';
import { Reason, refusalCode } from '../wire/reason-codes.js';
import { CloseError, type CloseCode, type CloseReason } from '../hooks/close-reason.js';
import { TurnedAway } from '../queue/queue.js';
import { failureKindOf } from '../support/connection-errors.js';
import type { Link } from './link/link.js';

const SHUTDOWN: CloseReason = { code: 'shutdown', by: 'proxy', message: 'the proxy is shutting down' };

/**
 * Returns the TurnedAway behind an error, if a queue dropped the client while it was waiting. A gate that fails for
 * this reason is not reported as broken.
 */
export function queueRejection(error: unknown): TurnedAway | undefined {
  const cause = error instanceof CloseError ? error.cause : error;
  return cause instanceof TurnedAway ? cause : undefined;
}

/**
 * The close reason for an error. Returns undefined if the client disconnected while it was in a queue, because that
 * disconnect is the real reason.
 */
export function faultReason(error: unknown): CloseReason | undefined {
  const rejection = queueRejection(error);
  if (rejection?.dropReason === 'left') return undefined;
  if (rejection)
    return { code: 'throttled', by: 'proxy', message: rejection.message, reasonCode: Reason.serverBusy };
  if (error instanceof CloseError) return error.reason;
  return { code: 'internal-error', by: 'proxy', message: `the proxy failed: ${String(error)}` };
}

/**
 * The close reason when there was no error and the input simply ended: a side hung up, or else the proxy is shutting
 * down. If both sides hung up, the broker's hang-up is reported.
 */
export function drainReason(uplink: Link, wasAccepted: boolean): CloseReason {
  const link = [uplink.reverse, uplink].find(({ inbox }) => inbox.hasHungUp);
  return link ? hangUpReason(link, wasAccepted) : SHUTDOWN;
}

/** If either stream still has unsent bytes, adds a note about that to the reason's message. */
export function withUnflushedNote(reason: CloseReason, uplink: Link): CloseReason {
  const unflushed = [uplink, uplink.reverse].find(({ outbox }) => outbox.stream?.writableLength);
  if (!unflushed) return reason;
  return {
    ...reason,
    message: `${reason.message}, and the ${unflushed.reverse.sender} did not take all that it was sent`,
  };
}

function hangUpReason({ sender, inbox, packet }: Link, wasAccepted: boolean): CloseReason {
  const { error: hangUpError } = inbox;
  // Node reports a host whose every address failed as an AggregateError with no message.
  const errors: unknown[] = hangUpError instanceof AggregateError ? hangUpError.errors : [hangUpError];
  const cause = errors.flatMap((error) => (error instanceof Error ? [error.message.trim()] : [])).join('; ');
  if (sender === 'broker' && !wasAccepted) {
    const detail = cause || 'it closed the connection without a CONNACK';
    const kind = cause ? failureKindOf(hangUpError) : 'hung-up';
    // The broker is up, and has refused the credentials that were passed on from the client's WebSocket upgrade.
    if (kind === 'upgrade-refused') return { code: 'broker-refused', kind, by: sender, message: detail };
    return {
      code: 'broker-unavailable',
      kind,
      by: sender,
      message: `the broker is unavailable: ${detail}`,
      cause: detail,
    };
  }
  if (inbox.state === 'violated')
    return { code: 'protocol-error', by: sender, message: `the ${sender} ${cause}` };
  const what = cause ? `'s connection broke (${cause})` : ' closed the connection';
  const when = packet.isMidPacket ? ' in the middle of a packet' : '';
  return { code: `${sender}-closed`, by: sender, message: `the ${sender}${what}${when}` };
}

/** Whether a client that connects again, with the same credentials and packets, may get another result. */
const RETRY_HELPS: Record<CloseCode, boolean> = {
  'client-disconnected': false,
  'client-closed': true,
  'broker-disconnected': false,
  'broker-closed': true,
  // This entry matters only when the broker refuses the proxy's own credentials. A CONNACK that refuses the client
  // itself has already been forwarded.
  'broker-refused': true,
  'broker-unavailable': true,
  denied: false,
  'closed-by-handler': false,
  'hook-failed': true,
  'handshake-failed': false,
  'not-mqtt': false,
  'unsupported-version': false,
  'malformed-packet': false,
  'protocol-error': false,
  'packet-too-large': false,
  'limit-exceeded': false,
  'too-many-connections': true,
  throttled: true,
  stalled: true,
  'memory-pressure': true,
  'connect-timeout': false,
  'keepalive-timeout': true,
  shutdown: true,
  'internal-error': true,
};

/**
 * The proxy sends no reason for these. Either the client closed the connection itself, or it sees the broker close just
 * as it would without a proxy.
 */
const CLOSED_BY_PEER: ReadonlySet<CloseCode> = new Set([
  'client-disconnected',
  'client-closed',
  'broker-disconnected',
  'broker-closed',
] as const);

function mayRetryHelp({ code, by }: CloseReason, wasAccepted: boolean): boolean {
  // If the broker fails before its CONNACK, for example with a load balancer's error page, the client is not at fault.
  return RETRY_HELPS[code] || (by === 'broker' && !wasAccepted);
}

/**
 * Whether the client is sent a CONNACK or a DISCONNECT with the reason. Real clients treat those as final and reconnect
 * only after a lost connection. So if a retry may help, the connection is closed without one, unless `outageReply` is
 * 'code'.
 */
export function shouldSendReason(
  reason: CloseReason,
  wasAccepted: boolean,
  outageReply: 'close' | 'code',
): boolean {
  return !CLOSED_BY_PEER.has(reason.code) && (outageReply === 'code' || !mayRetryHelp(reason, wasAccepted));
}

const MQTT_REASON_CODES: Partial<Record<CloseCode, number>> = {
  'closed-by-handler': Reason.administrativeAction,
  'unsupported-version': Reason.unsupportedProtocolVersion,
  'malformed-packet': Reason.malformedPacket,
  'protocol-error': Reason.protocolError,
  'packet-too-large': Reason.packetTooLarge,
  'limit-exceeded': Reason.quotaExceeded,
  'too-many-connections': Reason.serverBusy,
  'keepalive-timeout': Reason.keepAliveTimeout,
  shutdown: Reason.serverShuttingDown,
};

/**
 * The MQTT reason code for a close. Returns undefined if the broker caused the close or no specific code applies, and
 * the caller then uses a generic code.
 */
function mqttReasonCode({ code, by, reasonCode }: CloseReason): number | undefined {
  return by === 'broker' ? undefined : (reasonCode ?? MQTT_REASON_CODES[code]);
}

export function connackFor(reason: CloseReason, version: ProtocolVersion): Buffer {
  const isRefusal = reason.code === 'denied' || reason.code === 'closed-by-handler';
  const fallback = isRefusal ? Reason.notAuthorized : Reason.serverUnavailable;
  return encodeRefusal(refusalCode('connack', mqttReasonCode(reason) ?? fallback, fallback), version);
}

export function disconnectFor(reason: CloseReason): Buffer {
  return encodeDisconnect(
    refusalCode('disconnect', mqttReasonCode(reason) ?? Reason.implementationSpecificError),
  );
}
