// The page's navigation state: the view, its filters, its sort order and the selection. It is all kept in the URL.

import { useLayoutEffect, useState } from 'preact/hooks';
import type { FILTER_NAMES } from '../../vocabulary.js';
import { boundRun } from './api.js';

type Filters = Exclude<(typeof FILTER_NAMES)[number], `${string}Part`>;

export type UrlState = Partial<
  Record<
    Filters | 'view' | 'search' | 'sort' | 'merge' | 'selected' | 'packet' | 'at' | 'run',
    string | undefined
  >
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

/** A connection's number means something only in one run of the proxy, so a URL that has one names the run too. */
function withRun({ run = boundRun(), ...urlState }: UrlState): UrlState {
  const { view, selected, connection } = urlState;
  return (view === 'clients' ? selected : connection) ? { ...urlState, run } : urlState;
}

/** Leaves out all that refers to one run of the proxy. */
export function withoutRun(urlState: UrlState): UrlState {
  return {
    ...urlState,
    run: undefined,
    connection: undefined,
    selected: undefined,
    packet: undefined,
    at: undefined,
  };
}

export function hrefOf(urlState: UrlState): string {
  const query = queryOf(Object.entries(withRun(urlState)));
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

/** The API query string for the packet filters. Spaces around a text are ignored, unless they are inside quotes. */
export function filterQueryOf(urlState: UrlState): string {
  const {
    client,
    user,
    topic,
    connection,
    type,
    direction,
    outcome,
    hide,
    q,
    from,
    to,
    until = to,
  } = urlState;
  return queryOf([
    nameFilter('client', client?.trim(), /\*$/),
    nameFilter('topic', topic?.trim(), /[+#]/),
    ...Object.entries({ user, connection, type, direction, outcome, hide }),
    ...Object.entries({ q: q?.trim(), from: from?.trim(), until: until?.trim() }),
  ]);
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
  setCurrent(Object.fromEntries(Object.entries(withRun(urlState)).filter(([, value]) => value)));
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
