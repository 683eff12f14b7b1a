// The API's own HTTP headers. The page imports this file, so it must not use Node.

/**
 * On a request, the `run` from the overview. Another run refuses the request with 412, because it gives the same
 * connection numbers to other devices.
 */
export const RUN_HEADER = 'mproxy-run';

/** On an export, the id of the oldest packet that the history still had. */
export const OLDEST_ID_HEADER = 'mproxy-oldest-id';
