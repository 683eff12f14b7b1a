// What kind of failure a connection's error is, so that nobody has to read its message.

export type FailureKind =
  'connection-refused' | 'hung-up' | 'tls-failed' | 'tls-mismatch' | 'upgrade-failed' | 'upgrade-refused';

/** A failure that the proxy has described itself. */
export interface Failure {
  readonly kind: FailureKind | undefined;
  readonly message: string;
}

const KINDS_BY_CODE: Partial<Record<string, FailureKind>> = {
  ECONNREFUSED: 'connection-refused',
  ECONNRESET: 'hung-up',
  EPIPE: 'hung-up',
};

/** Takes the `kind` that the transport put on the error, or else goes by the system's error code. */
export function failureKindOf(error: unknown): FailureKind | undefined {
  // Node reports a host whose every address failed as an AggregateError.
  if (error instanceof AggregateError) return error.errors.map(failureKindOf).find(Boolean);
  if (!(error instanceof Error)) return undefined;
  const { kind, code = '' } = error as NodeJS.ErrnoException & Partial<Failure>;
  return kind ?? KINDS_BY_CODE[code];
}
