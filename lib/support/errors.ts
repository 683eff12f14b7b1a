const FILE_CAUSES: Partial<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
};

/** One line that says what went wrong, whatever was thrown. */
export function describeError(error: unknown): string {
  // Node reports a host whose every address failed as an AggregateError with no message.
  if (error instanceof AggregateError && error.message === '')
    return error.errors.map(describeError).join('; ');
  return error instanceof Error ? error.message : String(error);
}

export function fileError(verb: string, path: string, error: unknown): Error {
  const cause = FILE_CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? describeError(error);
  return new Error(`cannot ${verb} ${path}: ${cause}`, { cause: error });
}
