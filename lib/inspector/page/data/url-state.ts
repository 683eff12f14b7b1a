// Where the user is: the view, its filters, its order and what is selected, all kept in the URL.

import { useLayoutEffect, useState } from 'preact/hooks';
import { type Range, type Span, withoutZone } from '../../../support/time-range.js';
import type { FILTER_NAMES } from '../../vocabulary.js';

type Filters = Exclude<(typeof FILTER_NAMES)[number], `${string}Part`>;

export type Place = Partial<
  Record<Filters | 'view' | 'search' | 'sort' | 'merge' | 'selected' | 'packet' | 'at', string | undefined>
>;

/** Browsers refuse to change the URL as fast as a held key selects. Then it is written again after this pause. */
const URL_RETRY_PAUSE = 500;

let here = placeInUrl();
let retry: number | undefined;
const listeners = new Set<(place: Place) => void>();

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

/** The packet filters, as the API takes them. A time of day is in this browser's zone. */
export function filtersOf(place: Place, capture: Span | undefined): string {
  const { client, topic, connection, type, direction, outcome, hide, q, from, to, until = to } = place;
  const [first, last] = [from, until].map((text = '') => text.trim() || undefined);
  return queryOf([
    nameFilter('client', client, /\*$/),
    nameFilter('topic', topic, /[+#]/),
    ...Object.entries({ connection, type, direction, outcome, hide, q }),
    ...Object.entries<string | undefined>({ ...inUtc({ from: first, until: last }, capture) }),
  ]);
}

/** A text that is no time goes as it is, and the inspector says what is wrong with it. */
function inUtc(typed: Range<string>, capture: Span | undefined): Range<string> {
  try {
    return withoutZone(typed, capture?.end ?? Date.now(), capture);
  } catch {
    return typed;
  }
}

/** A client's id finds its packets across reconnects, if it has one that the filter can say. */
export function packetsOf({ clientId, connection }: { clientId: string; connection: number }): Place {
  return clientId === '' || clientId.endsWith('*')
    ? { connection: String(connection) }
    : { client: `"${clientId}"` };
}

function placeInUrl(): Place {
  return Object.fromEntries(new URLSearchParams(location.search));
}

function arriveAt(place: Place): void {
  here = place;
  for (const listener of listeners) listener(place);
}

function writeUrl(how: 'pushState' | 'replaceState'): void {
  clearTimeout(retry);
  const href = new URL(hrefOf(here), location.href).href;
  try {
    history[how](null, '', href);
  } catch {
    // Some browsers throw, and others do nothing.
  }
  if (location.href !== href) retry = window.setTimeout(writeUrl, URL_RETRY_PAUSE, how);
}

export function go(place: Place, how: 'pushState' | 'replaceState' = 'pushState'): void {
  arriveAt(Object.fromEntries(Object.entries(place).filter(([, value]) => value)));
  writeUrl(how);
}

/** Changes some parameters, with no new step for the Back button. An empty one is removed. */
export function amend(changes: Place): void {
  go({ ...here, ...changes }, 'replaceState');
}

addEventListener('popstate', () => {
  clearTimeout(retry);
  arriveAt(placeInUrl());
});

export function usePlace(): Place {
  const [place, setPlace] = useState(here);
  // Before the first paint, since the shortcuts that move elsewhere already work then.
  useLayoutEffect(() => {
    listeners.add(setPlace);
    return (): void => void listeners.delete(setPlace);
  }, []);
  return place;
}
