/** Returns Unix milliseconds: the current time for live traffic, or the current packet's time for a capture. */
export type Clock = () => number;

/** In milliseconds. If the clock differs from `Date.now()` by more than this, it is synchronized again. */
const MAX_DRIFT = 2;

/**
 * The wall-clock time with fractions of a millisecond, which are needed to time acknowledgements and deliveries.
 * `Date.now()` has no fractions, so this adds an offset to `performance.now()`.
 */
export function systemClock(): Clock {
  let offset = 0;
  const hasDrifted = (monotonic: number): boolean => Math.abs(monotonic + offset - Date.now()) > MAX_DRIFT;
  return () => {
    const monotonic = performance.now();
    // Check twice, because a pause of the process between reading the two clocks looks like drift.
    if (hasDrifted(monotonic) && hasDrifted(performance.now())) offset = Date.now() - performance.now();
    return monotonic + offset;
  };
}
