// Small pieces of the sentences that `why` and the diagnoses speak in.

import { shortened } from '../../support/detached.js';
import type { HistoryEntry, PacketOrigin } from '../store/history.js';

export function quoted(text: string): string {
  return `"${shortened(text, 200)}"`;
}

export function nameOf({ clientId, connection }: Pick<PacketOrigin, 'clientId' | 'connection'>): string {
  return clientId === '' ? `connection ${connection}` : quoted(clientId);
}

export function capitalised(clause: string): string {
  return clause.charAt(0).toUpperCase() + clause.slice(1);
}

/** Joins those that there are. */
export function sentences(...all: (string | false | undefined)[]): string {
  return all.filter(Boolean).join(' ');
}

/** A broker's name as the tenant with that prefix knows it. */
export function inside(prefix: string, name: string): string {
  return name.startsWith(prefix) ? name.slice(prefix.length) : name;
}

export function span(milliseconds: number): string {
  const seconds = Math.max(milliseconds, 0) / 1000;
  if (seconds < 0.995) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function ruleOf({
  handler = 'the proxy',
  reason,
}: Partial<Pick<HistoryEntry, 'handler' | 'reason'>>): string {
  return reason === undefined ? handler : `${handler} (${reason})`;
}

/** The first few, and how many more there are. */
export function some(names: readonly string[]): string {
  return names.slice(0, 3).join(', ') + (names.length > 3 ? ` and ${names.length - 3} more` : '');
}
