/** Ends a request with this status. The message is for the log: the client gets only the status's name. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}
