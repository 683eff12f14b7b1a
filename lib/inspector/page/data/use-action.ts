import { useRef, useState } from 'preact/hooks';
import { clockTime, sentence } from '../format.js';
import { ApiError, request } from './api.js';

interface Status {
  readonly text: string;
  readonly isFailure?: boolean;
}

export interface Action {
  /** The result of the last run. It says what happened and when, so it stays true however long it is shown. */
  readonly status: Status | undefined;
  readonly isPending: boolean;
  /**
   * Calls `perform`, unless an earlier call is still pending. `goal` completes "Could not …", and `perform` resolves to
   * what was done.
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

export function useAction(): Action {
  const [status, setStatus] = useState<Status>();
  // A ref, because a second event can arrive before the next render.
  const isPending = useRef(false);
  const run: Action['run'] = (goal, perform) => {
    if (isPending.current) return;
    isPending.current = true;
    setStatus({ text: `Trying to ${goal}…` });
    void perform()
      .then(
        (done): Status => ({ text: done }),
        (error: unknown): Status => ({ text: describeFailure(goal, error), isFailure: true }),
      )
      .then(({ text, isFailure }) => {
        isPending.current = false;
        setStatus({ text: `${clockTime(Date.now())} ${sentence(text)}`, isFailure });
      });
  };
  const clear = (): void => {
    if (!isPending.current) setStatus(undefined);
  };
  return { status, isPending: isPending.current, run, clear };
}
