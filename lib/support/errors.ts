const FILE_CAUSES: Partial<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
};

/** Captures the reason in an OpenSSL error message, which is the only part that is useful to a reader. */
const OPENSSL_ERROR = /^[\w ]*:error:[\dA-F]{8}:SSL routines:[^:]*:([^:]+).*/s;

/** One line that says what went wrong, whatever was thrown. */
export function describeError(error: unknown): string {
  // When every address of a host fails to connect, Node throws an AggregateError with no message.
  if (error instanceof AggregateError && error.message === '')
    return error.errors.map(describeError).join('; ');
  return error instanceof Error ? error.message.replace(OPENSSL_ERROR, 'TLS failed: $1') : String(error);
}

export function fileError(verb: string, path: string, error: unknown): Error {
  const cause = FILE_CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? describeError(error);
  return new Error(`cannot ${verb} ${path}: ${cause}`, { cause: error });
}
