import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { clockTime, sentence } from '../format.js';
import { ApiError, request } from './api.js';

interface Status {
  readonly text: string;
  readonly isPending?: boolean;
  readonly isFailure?: boolean;
}

export interface Action {
  /**
   * One for the last run, and one for each run that was pending when it began. A result says what happened and when, so
   * it stays true however long it is shown.
   */
  readonly statuses: readonly Status[];
  readonly isPending: boolean;
  /**
   * Calls `perform`, unless a call with the same goal is still pending. `goal` completes "Could not …", and `perform`
   * resolves to what was done.
   */
  readonly run: (goal: string, perform: () => Promise<string>) => void;
  readonly clear: () => void;
}

export function post(path: string, body: object): Promise<Response> {
  return request(path, { method: 'POST', body: JSON.stringify(body) });
}

function describeFailure(goal: string, error: unknown): string {
  return error instanceof ApiError
    ? `could not ${goal}: ${error.message}`
    : `the request to ${goal} got no answer, so it is not known whether the proxy carried it out`;
}

/** Receives the result of an action whose panel or view was closed before the answer came. */
let showLateResult: ((status: Status) => void) | undefined;

/** The results that no panel or view is left to show, and a function that dismisses them. */
export function useLateResults(): [statuses: readonly Status[], dismiss: () => void] {
  const [statuses, setStatuses] = useState<readonly Status[]>([]);
  showLateResult = (status): void => {
    setStatuses((earlier) => [...earlier, status]);
  };
  return [statuses, setStatuses.bind(undefined, [])];
}

export function useAction(): Action {
  const [statuses, setStatuses] = useState<readonly Status[]>([]);
  // Each goal's latest status. It is a ref, because a second event can arrive before the next render.
  const byGoal = useRef(new Map<string, Status>()).current;
  const isMounted = useRef(true);
  useLayoutEffect(() => (): void => void (isMounted.current = false), []);
  const show = (goal: string, status: Status): void => {
    if (isMounted.current) setStatuses([...byGoal.set(goal, status).values()]);
    else showLateResult?.(status);
  };
  const clear = (): void => {
    for (const [goal, { isPending }] of byGoal) if (!isPending) byGoal.delete(goal);
    setStatuses([...byGoal.values()]);
  };
  const run: Action['run'] = (goal, perform) => {
    if (byGoal.get(goal)?.isPending) return;
    clear();
    show(goal, { text: `Trying to ${goal}…`, isPending: true });
    void perform()
      .then(
        (done): Status => ({ text: done }),
        (error: unknown): Status => ({ text: describeFailure(goal, error), isFailure: true }),
      )
      .then(({ text, isFailure }) => {
        show(goal, { text: `${clockTime(Date.now())} ${sentence(text)}`, isFailure });
      });
  };
  return { statuses, isPending: statuses.some(({ isPending }) => isPending), run, clear };
}
