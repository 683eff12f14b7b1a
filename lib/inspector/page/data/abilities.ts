import { createContext } from 'preact';

/** What can be done to what the page shows. A capture is not live, and controls are off unless asked for. */
export const Abilities = createContext({ isLive: true, hasControls: false });
