import type { Defect } from '../conformance/defect.js';
import type { FailureKind } from '../support/connection-errors.js';
import { reasonName } from '../wire/reason-codes.js';

export type Side = 'client' | 'broker';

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

/** Tells apart closes that share a `code`. docs/handlers.md describes each. */
export type CloseKind = FailureKind | 'no-answer' | 'error-reported' | 'by-operator';

export interface CloseReason {
  readonly code: CloseCode;
  readonly kind?: CloseKind | undefined;
  readonly by: Side | 'proxy';
  /** For people. Its wording may change, so code should test `code` and `kind`. */
  readonly message: string;
  /** For a broker that could not be reached, the part of `message` that says why. */
  readonly cause?: string | undefined;
  /** The MQTT 5 reason code, if the broker or a handler gave one. */
  readonly reasonCode?: number | undefined;
  /** That of the packet just before the close, if it is the likely cause and a handler `needsDefects`. */
  readonly defect?: Defect | undefined;
}

/** The names of the reason codes 0x00 and 0x04. */
const NORMAL_DISCONNECTS = [0x00, 0x04].map(reasonName);

/** The close reason for a side's DISCONNECT. */
export function disconnectReason(by: Side, [name = 'success']: readonly string[]): CloseReason {
  const message = `the ${by} sent DISCONNECT${name === 'success' ? '' : `: ${name}`}`;
  const reason: CloseReason = { code: `${by}-disconnected`, by, message };
  return NORMAL_DISCONNECTS.includes(name) ? reason : { ...reason, kind: 'error-reported' };
}

/** Thrown to end the connection that is being served. */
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

/** Ends the connection so that the broker discards the will, and the client comes back. */
export class WillWithdrawal extends CloseError {
  constructor(message: string) {
    super('closed-by-handler', 'proxy', message);
  }
}

/** Resets both connections, as a broken network would. */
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
