// Lets any component tell the page's frame that its data is out of date, or that it must survive a restart.

import { useLayoutEffect, useState } from 'preact/hooks';
import { hasStatus } from './api.js';

/** Values that components contribute for as long as they are mounted. */
interface Registry<Value> {
  readonly useEntry: (value: Value | undefined) => void;
  readonly useEntries: () => readonly Value[];
}

function createRegistry<Value>(): Registry<Value> {
  const entries = new Set<{ value: Value }>();
  const listeners = new Set<(values: Value[]) => void>();
  const announce = (): void => {
    for (const listener of listeners) listener(Array.from(entries, ({ value }) => value));
  };
  function useEntry(value: Value | undefined): void {
    useLayoutEffect(() => {
      if (value === undefined) return undefined;
      const entry = { value };
      entries.add(entry);
      announce();
      return (): void => {
        entries.delete(entry);
        announce();
      };
    }, [value]);
  }
  function useEntries(): readonly Value[] {
    const [values, setValues] = useState<Value[]>([]);
    useLayoutEffect(() => {
      listeners.add(setValues);
      announce();
      return (): void => void listeners.delete(setValues);
    }, []);
    return values;
  }
  return { useEntry, useEntries };
}

export interface Freshness {
  /** Why the last request failed. */
  readonly error?: unknown;
  /** When data last arrived, in Unix milliseconds. */
  readonly updatedAt?: number | undefined;
}

/** After this many milliseconds without an answer, the page says that its data is out of date. */
export const PATIENCE = 4000;

/** Stands for a request that is taking too long. It is not cancelled, because a busy proxy does answer in the end. */
export const NO_ANSWER = new Error('no answer yet');

/** The statuses that are answers in themselves, which each view shows in its own way. */
const CONCLUSIVE_STATUSES = [400, 401, 404];

const stale = createRegistry<Freshness>();
const holds = createRegistry<true>();

export function useReportFreshness(source: Freshness): void {
  const { error } = source;
  const isStale = error !== undefined && !CONCLUSIVE_STATUSES.some((status) => hasStatus(error, status));
  stale.useEntry(isStale ? source : undefined);
}

/** Of the data on the page that cannot be refreshed, the oldest. */
export function useStalest(): Freshness | undefined {
  return stale.useEntries().toSorted((a, b) => (a.updatedAt ?? Date.now()) - (b.updatedAt ?? Date.now()))[0];
}

/** While `isHeld`, a restart of the proxy does not clear the page, since the user is reading or editing something. */
export function useHold(isHeld = true): void {
  holds.useEntry(isHeld || undefined);
}

export function useIsHeld(): boolean {
  return holds.useEntries().length > 0;
}
