import { useEffect, useState } from 'preact/hooks';
import { hasStatus, request } from './api.js';
import { type Freshness, NO_ANSWER, PATIENCE, useReportFreshness } from './freshness.js';
import { repeat } from './repeat.js';

export interface Polled<Body> extends Freshness {
  /** The last successful response for this path. It is kept when a later request fails. */
  readonly body?: Body;
}

/** Polls `path` while the tab is visible, and stops after a 404. A change of `restartOn` polls again immediately. */
export function usePoll<Body>(path: string, pause: number, restartOn?: unknown): Polled<Body> {
  const [state, setState] = useState<Polled<Body> & { path?: string }>({});
  useEffect(
    () =>
      repeat(async (signal) => {
        if (document.hidden) return true;
        const fail = (error: unknown): void => {
          if (!signal.aborted) setState((last) => ({ ...(last.path === path && last), path, error }));
        };
        const overdue = setTimeout(fail, PATIENCE, NO_ANSWER);
        try {
          const body = (await (await request(path, { signal })).json()) as Body;
          setState({ path, body, updatedAt: Date.now() });
          return true;
        } catch (error) {
          fail(error);
          return !hasStatus(error, 404);
        } finally {
          clearTimeout(overdue);
        }
      }, pause),
    [path, pause, restartOn],
  );
  const polled = state.path === path ? state : {};
  useReportFreshness(polled);
  return polled;
}
