import { localMoment } from '../lib/support/times.js';
import type { Range } from '../lib/support/time-range.js';
import { printNotice } from './output.js';
import { FILTERS } from './usage.js';

/** Converts the packet filter flags to the query parameters of the inspector's API. */
export function filterQuery(values: Partial<Record<keyof typeof FILTERS, string>>): URLSearchParams {
  const names = Object.keys(FILTERS) as (keyof typeof FILTERS)[];
  return new URLSearchParams(
    names.flatMap((name): [string, string][] =>
      values[name] === undefined ? [] : [[name === 'search' ? 'q' : name, values[name]]],
    ),
  );
}

/** Prints the absolute times that a time of day or an age was resolved to. */
export function printTimeRange({ from, until }: Range<number>): void {
  const bounds = Object.entries({ from, until }).flatMap(([name, time]) =>
    time === undefined ? [] : `${name} ${localMoment(time)}`,
  );
  printNotice(`choosing the packets ${bounds.join(' ')}`);
}
