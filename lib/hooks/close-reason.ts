import type { Defect } from '../conformance/defect.js';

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

export interface CloseReason {
  readonly code: CloseCode;
  readonly by: Side | 'proxy';
  readonly message: string;
  /** The MQTT 5 reason code, if the broker or a handler gave one. */
  readonly reasonCode?: number | undefined;
  /** That of the packet just before the close, if it is the likely cause and a handler `needsDefects`. */
  readonly defect?: Defect | undefined;
}

/** For a side's DISCONNECT, by the name of its reason code. */
export function goodbyeReason(by: Side, [name = 'success']: readonly string[]): CloseReason {
  const message = `the ${by} sent DISCONNECT${name === 'success' ? '' : `: ${name}`}`;
  return { code: `${by}-disconnected`, by, message };
}

/** Thrown to end the connection that is being served. */
export class CloseError extends Error {
  readonly reason: CloseReason;

  constructor(code: CloseCode, by: CloseReason['by'], message: string, reasonCode?: number) {
    super(message);
    this.reason = reasonCode === undefined ? { code, by, message } : { code, by, message, reasonCode };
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
