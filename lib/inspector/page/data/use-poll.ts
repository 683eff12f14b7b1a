import { useEffect, useState } from 'preact/hooks';
import { hasStatus, request } from './api.js';
import { repeat } from './repeat.js';

export interface Polled<Body> {
  /** The last successful response. It is kept when a later request fails. */
  readonly body?: Body;
  readonly error?: unknown;
}

/** Polls `path` while the tab is visible, and stops after a 404. A change of `restartOn` polls again immediately. */
export function usePoll<Body>(path: string, pause: number, restartOn?: unknown): Polled<Body> {
  const [polled, setPolled] = useState<Polled<Body>>({});
  useEffect(
    () =>
      repeat(async (signal) => {
        if (document.hidden) return true;
        try {
          setPolled({ body: (await (await request(path, { signal })).json()) as Body });
          return true;
        } catch (error) {
          if (!signal.aborted) setPolled(({ body }) => ({ body, error }));
          return !hasStatus(error, 404);
        }
      }, pause),
    [path, pause, restartOn],
  );
  return polled;
}
