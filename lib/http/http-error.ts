/** Ends a request with this status. The message is only logged; the client gets the standard status text. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}
