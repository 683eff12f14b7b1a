// Passes the query and chosen headers of a client's WebSocket upgrade on to a WebSocket broker. They hold credentials,
// so no error here quotes them.

import type { Origin } from './origin.js';
import type { UpgradeRequest } from './websocket-handshake.js';

const QUERY = 'query';
const HEADER_NAME = /^[\w!#$%&'+.^`|~-]+$/;
/** These describe one connection, and the proxy sets its own. */
const CONNECTION_HEADER =
  /^(?:host|connection|upgrade|keep-alive|expect|te|trailer|content-length|transfer-encoding|sec-websocket-.*)$/;

/** Validates one item of the list of what to forward, and returns it in lower case. */
export function checkedForwardName(text: string): string {
  const name = text.toLowerCase();
  if (!HEADER_NAME.test(name))
    throw new Error('expected query or the name of a header, such as authorization');
  if (CONNECTION_HEADER.test(name))
    throw new Error(`expected another header than ${name}, which belongs to the proxy's own connection`);
  return name;
}

/** Adds the query of the request target, if it has one. */
export function withQuery(origin: Origin, requestTarget = ''): Origin {
  const start = requestTarget.indexOf('?') + 1;
  return start === 0 ? origin : { ...origin, query: () => requestTarget.slice(start) };
}

/** Appends the client's parameters to those of the broker's URL, which the client cannot override. */
function withClientQuery(brokerUrl: string, query: string): string {
  const url = new URL(brokerUrl);
  const ownNames = new Set([...url.searchParams.keys()].map((name) => name.toLowerCase()));
  // Some servers split a query at semicolons too.
  const isOwn = (parameter: string): boolean =>
    [...new URLSearchParams(parameter.replaceAll(';', '&')).keys()].some((name) =>
      ownNames.has(name.toLowerCase()),
    );
  const parameters = query.split('&').filter((parameter) => !isOwn(parameter));
  // Node reads each byte of a request as one character.
  const escaped = parameters
    .join('&')
    .replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  url.search = `?${[url.search.slice(1), escaped].filter(Boolean).join('&')}`;
  return url.href;
}

/** The upgrade request for the broker at `url`. `forward` holds names that `checkedForwardName` has returned. */
export function upgradeRequest(
  url: string,
  forward: readonly string[],
  client: Pick<Origin, 'headers' | 'query'>,
): UpgradeRequest {
  if (forward.length === 0) return { url };
  const query = forward.includes(QUERY) ? client.query?.() : undefined;
  const headers = Object.entries(client.headers ?? {})
    .filter(([name]) => name !== QUERY && forward.includes(name))
    .map(([name, value]): [string, string] => [name, [value ?? []].flat().join(', ')]);
  return {
    url: query ? withClientQuery(url, query) : url,
    headers: Object.fromEntries(headers),
    isForwarding: true,
  };
}
