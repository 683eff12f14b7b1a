// Helpers for building the sentences of `why` and of the diagnoses.

import { shortened } from '../../support/detached.js';
import type { HistoryEntry, PacketOrigin } from '../store/history.js';

export function quoted(text: string): string {
  return `"${shortened(text, 200)}"`;
}

/** Names a client by its quoted id, or by its connection number if it has no id. */
export function nameOf({ clientId, connection }: Pick<PacketOrigin, 'clientId' | 'connection'>): string {
  return clientId === '' ? `connection ${connection}` : quoted(clientId);
}

export function capitalised(clause: string): string {
  return clause.charAt(0).toUpperCase() + clause.slice(1);
}

/** Joins the sentences with spaces, and skips any that are false, undefined or empty. */
export function joinSentences(...all: (string | false | undefined)[]): string {
  return all.filter(Boolean).join(' ');
}

/** Removes a tenant's prefix from a broker-side topic or filter, which gives the name that the tenant uses. */
export function withoutPrefix(prefix: string, name: string): string {
  return name.startsWith(prefix) ? name.slice(prefix.length) : name;
}

/** Rounds to one unit, such as `520 ms`, `45 s` or `3 min`. */
export function formatDuration(milliseconds: number): string {
  const seconds = Math.max(milliseconds, 0) / 1000;
  if (seconds < 0.995) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** Names the handler that stopped a packet, followed by its reason if it gave one. */
export function describeRule({
  handler = 'the proxy',
  reason,
}: Partial<Pick<HistoryEntry, 'handler' | 'reason'>>): string {
  return reason === undefined ? handler : `${handler} (${reason})`;
}

/** Lists the first names, and says how many more there are. */
export function listFirstFew(names: readonly string[], count = 3): string {
  return names.slice(0, count).join(', ') + (names.length > count ? ` and ${names.length - count} more` : '');
}
