import { createContext } from 'preact';
import type { Span } from '../../../support/time-range.js';

interface InspectorCapabilities {
  readonly isLive: boolean;
  readonly hasControls: boolean;
  /** The time span of the capture, if one is shown. */
  readonly span?: Span | undefined;
  /** When the process started, in Unix milliseconds. */
  readonly started: number;
  /** The time by the proxy's clock, or the end of the capture. */
  readonly now: () => number;
}

/**
 * Tells components which actions to offer. A capture is not live, and the controls are off unless they were
 * enabled.
 */
export const Capabilities = createContext<InspectorCapabilities>({
  isLive: true,
  hasControls: false,
  started: 0,
  now: Date.now,
});
