import type { Defect } from '../conformance/defect.js';
import type { FailureKind } from '../support/connection-errors.js';
import { reasonName } from '../wire/reason-codes.js';

export type Side = 'client' | 'broker';

/** A stable name for why a connection ended. docs/limits.md describes each. */
export type CloseCode =
  | 'client-disconnected'
  | 'client-closed'
  | 'broker-disconnected'
  | 'broker-closed'
  | 'broker-refused'
  | 'broker-unavailable'
  | 'denied'
  | 'closed-by-handler'
  | 'hook-failed'
  | 'handshake-failed'
  | 'not-mqtt'
  | 'unsupported-version'
  | 'malformed-packet'
  | 'protocol-error'
  | 'packet-too-large'
  | 'limit-exceeded'
  | 'too-many-connections'
  | 'throttled'
  | 'stalled'
  | 'memory-pressure'
  | 'connect-timeout'
  | 'keepalive-timeout'
  | 'shutdown'
  | 'internal-error';

/** Distinguishes closes that have the same `code`. docs/handlers.md describes each. */
export type CloseKind =
  | FailureKind
  | 'no-answer'
  | 'error-reported'
  | 'by-operator'
  | 'proxy-credentials'
  | 'connections-per-address';

/** Why a connection ended. */
export interface CloseReason {
  readonly code: CloseCode;
  readonly kind?: CloseKind | undefined;
  /** Who ended the connection. */
  readonly by: Side | 'proxy';
  /** A description for people to read. Its wording may change, so programs should test `code` and `kind`. */
  readonly message: string;
  /** For a broker that could not be reached, the part of `message` that says why. */
  readonly cause?: string | undefined;
  /** The MQTT 5 reason code, if the broker or a handler gave one. */
  readonly reasonCode?: number | undefined;
  /**
   * The protocol violation in the packet just before the close, if that is the likely cause. It is set only if some
   * handler sets `needsDefects`.
   */
  readonly defect?: Defect | undefined;
}

/** The names of the reason codes that report no error: 0x00 (normal) and 0x04 (disconnect with will). */
const NORMAL_DISCONNECTS = [0x00, 0x04].map(reasonName);

/** The close reason when the client or the broker sends a DISCONNECT, given the names of that packet's reason codes. */
export function disconnectReason(by: Side, [name = 'success']: readonly string[]): CloseReason {
  const message = `the ${by} sent DISCONNECT${name === 'success' ? '' : `: ${name}`}`;
  const reason: CloseReason = { code: `${by}-disconnected`, by, message };
  return NORMAL_DISCONNECTS.includes(name) ? reason : { ...reason, kind: 'error-reported' };
}

/** Throwing this while a connection is being processed closes that connection, with `reason`. */
export class CloseError extends Error {
  reason: CloseReason;

  constructor(code: CloseCode, by: CloseReason['by'], message: string, reasonCode?: number) {
    super(message);
    this.reason = reasonCode === undefined ? { code, by, message } : { code, by, message, reasonCode };
  }

  withKind(kind: CloseKind | undefined): this {
    if (kind) this.reason = { ...this.reason, kind };
    return this;
  }
}

/** Closes the connection in such a way that the broker discards the will and the client reconnects. */
export class WillWithdrawal extends CloseError {
  constructor(message: string) {
    super('closed-by-handler', 'proxy', message);
  }
}

/** Resets the connections to both the client and the broker, as a network failure would. */
export class Cut extends CloseError {
  constructor(message: string) {
    super('closed-by-handler', 'proxy', message);
  }
}

/** Ends the connection in the middle of a streamed message that is no longer allowed. */
export class StreamAbort extends CloseError {
  constructor(message: string) {
    super('closed-by-handler', 'proxy', message);
  }
}
