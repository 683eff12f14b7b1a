/** The time in Unix milliseconds: now for live traffic, and a packet's own for a capture. */
export type Clock = () => number;

const MAX_DRIFT = 2;

/** The system's time, with the fractions that acknowledgements and deliveries need. */
export function systemClock(): Clock {
  let offset = 0;
  const hasDrifted = (steady: number): boolean => Math.abs(steady + offset - Date.now()) > MAX_DRIFT;
  return () => {
    const steady = performance.now();
    // Twice, since a process that is paused between the two clocks sees a drift that is none.
    if (hasDrifted(steady) && hasDrifted(performance.now())) offset = Date.now() - performance.now();
    return steady + offset;
  };
}
