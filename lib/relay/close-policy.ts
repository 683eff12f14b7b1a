// Why a connection ended, and how its client is told.

import { encodeDisconnect, encodeRefusal } from '../wire/codec.js';
import type { ProtocolVersion } from '../wire/frame.js';
import { Reason, refusalCode } from '../wire/reason-codes.js';
import { CloseError, type CloseCode, type CloseReason } from '../hooks/close-reason.js';
import { TurnedAway } from '../queue/queue.js';
import { failureKindOf } from '../support/connection-errors.js';
import type { Link } from './link/link.js';

const SHUTDOWN: CloseReason = { code: 'shutdown', by: 'proxy', message: 'the proxy is shutting down' };

/** A gate that fails because its client's turn never came is not broken. */
export function missedTurn(error: unknown): TurnedAway | undefined {
  const cause = error instanceof CloseError ? error.cause : error;
  return cause instanceof TurnedAway ? cause : undefined;
}

/** Undefined for a client that left while it waited, since why it left is the reason. */
export function faultReason(error: unknown): CloseReason | undefined {
  const missed = missedTurn(error);
  if (missed?.dropReason === 'left') return undefined;
  if (missed)
    return { code: 'throttled', by: 'proxy', message: missed.message, reasonCode: Reason.serverBusy };
  if (error instanceof CloseError) return error.reason;
  return { code: 'internal-error', by: 'proxy', message: `the proxy failed: ${String(error)}` };
}

/** For a connection that ran out of input: by a hang-up, the broker's first, or else by the shutdown. */
export function drainReason(uplink: Link, wasAccepted: boolean): CloseReason {
  const link = [uplink.reverse, uplink].find(({ inbox }) => inbox.hasHungUp);
  return link ? hangUpReason(link, wasAccepted) : SHUTDOWN;
}

/** Adds to a reason that a side had not taken all, if that is so. */
export function withLoss(reason: CloseReason, uplink: Link): CloseReason {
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
    const why = cause || 'it closed the connection without a CONNACK';
    const kind = cause ? failureKindOf(hangUpError) : 'hung-up';
    return {
      code: 'broker-unavailable',
      kind,
      by: sender,
      message: `the broker is unavailable: ${why}`,
      cause: why,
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
  // A refusal of the device itself is forwarded as it is. This covers the refusal of the proxy's own credentials.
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

/** The client knows of these already, or learns of them as it would from the broker itself. */
const PLAIN: ReadonlySet<CloseCode> = new Set([
  'client-disconnected',
  'client-closed',
  'broker-disconnected',
  'broker-closed',
] as const);

function mayRetryHelp({ code, by }: CloseReason, wasAccepted: boolean): boolean {
  // Whatever a broker sends in place of a CONNACK, such as a load balancer's error page, is no fault of the client.
  return RETRY_HELPS[code] || (by === 'broker' && !wasAccepted);
}

/**
 * Whether the client is sent a CONNACK or a DISCONNECT with the reason. Real clients take those as final and reconnect
 * only after a lost connection, so whenever a retry may help, the connection is closed without one.
 */
export function isSpoken(reason: CloseReason, wasAccepted: boolean, outageReply: 'close' | 'code'): boolean {
  return !PLAIN.has(reason.code) && (outageReply === 'code' || !mayRetryHelp(reason, wasAccepted));
}

const SPOKEN: Partial<Record<CloseCode, number>> = {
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

/** Undefined if the fault is not the client's to mend. */
function spokenCode({ code, by, reasonCode }: CloseReason): number | undefined {
  return by === 'broker' ? undefined : (reasonCode ?? SPOKEN[code]);
}

export function connackFor(reason: CloseReason, version: ProtocolVersion): Buffer {
  const isRefusal = reason.code === 'denied' || reason.code === 'closed-by-handler';
  const fallback = isRefusal ? Reason.notAuthorized : Reason.serverUnavailable;
  return encodeRefusal(refusalCode('connack', spokenCode(reason) ?? fallback, fallback), version);
}

export function disconnectFor(reason: CloseReason): Buffer {
  return encodeDisconnect(
    refusalCode('disconnect', spokenCode(reason) ?? Reason.implementationSpecificError),
  );
}
