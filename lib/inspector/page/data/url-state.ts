// The page's navigation state: the view, its filters, its sort order and the selection. It is all kept in the URL.

import { useLayoutEffect, useState } from 'preact/hooks';
import { type Range, type Span, withoutZone } from '../../../support/time-range.js';
import type { FILTER_NAMES } from '../../vocabulary.js';

type Filters = Exclude<(typeof FILTER_NAMES)[number], `${string}Part`>;

export type UrlState = Partial<
  Record<Filters | 'view' | 'search' | 'sort' | 'merge' | 'selected' | 'packet' | 'at', string | undefined>
>;

/**
 * Browsers rate-limit URL changes, and a held arrow key exceeds the limit. A refused change is retried after this
 * many ms.
 */
const URL_RETRY_PAUSE = 500;

let current = readUrl();
let retry: number | undefined;
const listeners = new Set<(urlState: UrlState) => void>();

function queryOf(entries: [string, string | undefined][]): string {
  const present = entries.filter((entry): entry is [string, string] => Boolean(entry[1]));
  return new URLSearchParams(present).toString();
}

export function hrefOf(urlState: UrlState): string {
  const query = queryOf(Object.entries(urlState));
  return query ? `?${query}` : location.pathname;
}

/**
 * Chooses the API parameter for a typed name. Quoted text or a wildcard matches the whole name, and other text a
 * substring.
 */
function nameFilter(
  name: 'client' | 'topic',
  text: string | undefined,
  wildcard: RegExp,
): [string, string | undefined] {
  const whole = /^"(.+)"$/s.exec(text ?? '')?.[1];
  return whole !== undefined || wildcard.test(text ?? '') ? [name, whole ?? text] : [`${name}Part`, text];
}

/** The API query string for the packet filters. A time of day is read in the browser's time zone. */
export function filterQueryOf(urlState: UrlState, capture: Span | undefined): string {
  const { client, topic, connection, type, direction, outcome, hide, q, from, to, until = to } = urlState;
  const trimmed = (text = ''): string | undefined => text.trim() || undefined;
  return queryOf([
    nameFilter('client', client, /\*$/),
    nameFilter('topic', topic, /[+#]/),
    ...Object.entries({ connection, type, direction, outcome, hide, q }),
    ...Object.entries<string | undefined>({
      ...inUtc({ from: trimmed(from), until: trimmed(until) }, capture),
    }),
  ]);
}

/** Text that is not a valid time is sent unchanged, so that the API reports what is wrong with it. */
function inUtc(typed: Range<string>, capture: Span | undefined): Range<string> {
  try {
    return withoutZone(typed, capture?.end ?? Date.now(), capture);
  } catch {
    return typed;
  }
}

/**
 * Filters by client id, which covers reconnects. An id that is empty or ends in the wildcard `*` cannot be used in
 * a filter, so the connection number is used instead.
 */
export function linkToPackets({ clientId, connection }: { clientId: string; connection: number }): UrlState {
  return clientId === '' || clientId.endsWith('*')
    ? { connection: String(connection) }
    : { client: `"${clientId}"` };
}

function readUrl(): UrlState {
  return Object.fromEntries(new URLSearchParams(location.search));
}

function setCurrent(urlState: UrlState): void {
  current = urlState;
  for (const listener of listeners) listener(urlState);
}

function writeUrl(method: 'pushState' | 'replaceState'): void {
  clearTimeout(retry);
  const href = new URL(hrefOf(current), location.href).href;
  try {
    history[method](null, '', href);
  } catch {
    // When rate-limited, some browsers throw and others ignore the call. The check below covers both.
  }
  if (location.href !== href) retry = window.setTimeout(writeUrl, URL_RETRY_PAUSE, method);
}

export function navigate(urlState: UrlState, method: 'pushState' | 'replaceState' = 'pushState'): void {
  setCurrent(Object.fromEntries(Object.entries(urlState).filter(([, value]) => value)));
  writeUrl(method);
}

/** Changes some parameters without adding a history entry. An empty value removes its parameter. */
export function updateUrlState(changes: UrlState): void {
  navigate({ ...current, ...changes }, 'replaceState');
}

addEventListener('popstate', () => {
  clearTimeout(retry);
  setCurrent(readUrl());
});

export function useUrlState(): UrlState {
  const [urlState, setUrlState] = useState(current);
  // Subscribe before the first paint, because keyboard shortcuts can already navigate by then.
  useLayoutEffect(() => {
    listeners.add(setUrlState);
    return (): void => void listeners.delete(setUrlState);
  }, []);
  return urlState;
}
