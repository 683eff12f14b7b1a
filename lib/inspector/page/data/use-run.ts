import { useLayoutEffect, useState } from 'preact/hooks';
import { bindToRun } from './api.js';
import { useIsHeld } from './freshness.js';
import { navigate, type UrlState, withoutRun } from './url-state.js';

export interface Run {
  /** The run of the proxy that the views show. Undefined until the first overview has arrived. */
  readonly id: string | undefined;
  /** Whether another run answers now. The views then keep what they have, and the proxy refuses their requests. */
  readonly isOver: boolean;
  /** Whether the page has moved on from an earlier run. */
  readonly isRestart: boolean;
  readonly showCurrent: () => void;
}

/**
 * Binds the page to one run of the proxy, because a restart gives the same numbers to other connections and packets.
 * The page moves on to a new run by itself, unless the URL names the old one or a view holds on to it.
 */
export function useRun(current: string | undefined, urlState: UrlState): Run {
  const [adopted, setAdopted] = useState<{ id: string | undefined; isRestart: boolean }>();
  const isHeld = useIsHeld() || urlState.run !== undefined;
  const id = urlState.run ?? adopted?.id;
  const isOver = id !== undefined && current !== undefined && id !== current;
  const adopt = (): void => {
    if (current !== adopted?.id) setAdopted({ id: current, isRestart: adopted !== undefined });
  };
  useLayoutEffect(() => {
    bindToRun(id);
    if (!adopted || !isHeld) adopt();
  });
  const showCurrent = (): void => {
    navigate(withoutRun(urlState));
    adopt();
  };
  return { id, isOver, isRestart: adopted?.isRestart ?? false, showCurrent };
}
