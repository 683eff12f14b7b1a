/** The time in Unix milliseconds: now for live traffic, and a packet's own for a capture. */
export type Clock = () => number;

const MAX_DRIFT = 2;

/** The system's time, with the fractions that acknowledgements and deliveries need. */
export function systemClock(): Clock {
  let offset = 0;
  return () => {
    const [wall, steady] = [Date.now(), performance.now()];
    if (Math.abs(steady + offset - wall) > MAX_DRIFT) offset = wall - steady;
    return steady + offset;
  };
}
