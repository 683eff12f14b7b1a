// Small pieces of the sentences that `why` answers in.

import type { Entry, Origin } from '../record/history.js';

export function quoted(text: string): string {
  return `"${text.length > 200 ? `${text.slice(0, 200).toWellFormed()}…` : text}"`;
}

export function nameOf({ clientId, connection }: Origin): string {
  return clientId === '' ? `connection ${connection}` : quoted(clientId);
}

export function span(milliseconds: number): string {
  const seconds = Math.max(milliseconds, 0) / 1000;
  if (seconds < 1) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function ruleOf({ handler = 'the proxy', reason = '' }: Entry): string {
  return `${handler} (${reason})`;
}

/** The first few, and how many more there are. */
export function some(names: readonly string[]): string {
  return names.slice(0, 3).join(', ') + (names.length > 3 ? ` and ${names.length - 3} more` : '');
}
