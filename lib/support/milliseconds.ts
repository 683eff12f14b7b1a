/** The longest delay that Node's timers support. A timer with a longer delay fires immediately. */
export const MAX_TIMER = 2 ** 31 - 1;
/** The default timeout for a handler's back end, such as a webhook. It is shorter than the default hook timeout. */
const BACK_END_TIMEOUT = 4000;

/**
 * Validates an option that is a number of milliseconds. A numeric string, as from `process.env`, is converted, because
 * adding it to a timestamp would concatenate the two.
 */
export function milliseconds(name: string, value: unknown): number {
  const time = Number(value);
  if (Number.isNaN(time)) throw new RangeError(`${name} must be a number of milliseconds`);
  return time;
}

/** Rounds a delay up to a whole number, and clamps it to the range that timers accept. */
export function timerDelay(time: number): number {
  return time > 0 ? Math.min(Math.ceil(time), MAX_TIMER) : 0;
}

export function backEndTimeout(value: number | undefined): number {
  return timerDelay(milliseconds('timeout', value ?? BACK_END_TIMEOUT));
}
