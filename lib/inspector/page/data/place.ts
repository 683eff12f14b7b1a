// Where the user is: the view and its filters, all kept in the URL.

import { useLayoutEffect, useState } from 'preact/hooks';

export type Place = Partial<
  Record<'client' | 'connection' | 'topic' | 'type' | 'outcome' | 'q' | 'view' | 'search', string>
>;

function queryOf(entries: [string, string | undefined][]): string {
  const given = entries.filter((entry): entry is [string, string] => Boolean(entry[1]));
  return new URLSearchParams(given).toString();
}

export function hrefOf(place: Place): string {
  const query = queryOf(Object.entries(place));
  return query ? `?${query}` : location.pathname;
}

/** Names in quotes match whole, as do those with a wildcard. Any other text matches a part. */
function nameFilter(
  name: 'client' | 'topic',
  text: string | undefined,
  wildcard: RegExp,
): [string, string | undefined] {
  const whole = /^"(.+)"$/s.exec(text ?? '')?.[1];
  return whole !== undefined || wildcard.test(text ?? '') ? [name, whole ?? text] : [`${name}Part`, text];
}

/** The packet filters, as the API takes them. */
export function filtersOf({ client, topic, connection, type, outcome, q }: Place): string {
  return queryOf([
    nameFilter('client', client, /\*$/),
    nameFilter('topic', topic, /[+#]/),
    ...Object.entries({ connection, type, outcome, q }),
  ]);
}

/** A client's id finds its packets across reconnects, if it has one that the filter can say. */
export function packetsOf({ clientId, connection }: { clientId: string; connection: number }): Place {
  return clientId === '' || clientId.endsWith('*')
    ? { connection: String(connection) }
    : { client: `"${clientId}"` };
}

export function go(place: Place, how: 'pushState' | 'replaceState' = 'pushState'): void {
  history[how](null, '', hrefOf(place));
  dispatchEvent(new PopStateEvent('popstate'));
}

function currentPlace(): Place {
  return Object.fromEntries(new URLSearchParams(location.search));
}

export function usePlace(): Place {
  const [place, setPlace] = useState(currentPlace);
  // Before the first paint, since the shortcuts that move elsewhere already work then.
  useLayoutEffect(() => {
    const update = (): void => {
      setPlace(currentPlace());
    };
    addEventListener('popstate', update);
    return (): void => {
      removeEventListener('popstate', update);
    };
  }, []);
  return place;
}
