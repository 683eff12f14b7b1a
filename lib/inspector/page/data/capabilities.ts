import { createContext } from 'preact';
import type { Span } from '../../../support/time-range.js';

interface Subject {
  readonly isLive: boolean;
  readonly hasControls: boolean;
  /** Of a capture. */
  readonly span?: Span | undefined;
}

/** What can be done to what the page shows. A capture is not live, and controls are off unless asked for. */
export const Abilities = createContext<Subject>({ isLive: true, hasControls: false });
