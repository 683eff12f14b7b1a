/** Node runs a longer timer at once. */
export const MAX_TIMER = 2 ** 31 - 1;
/** For a handler's back end; under the default hook timeout. */
const BACK_END_TIMEOUT = 4000;

/** A time that a program gave. Text from `process.env` becomes a number, since `+` would join it to a clock's. */
export function milliseconds(name: string, given: unknown): number {
  const time = Number(given);
  if (Number.isNaN(time)) throw new RangeError(`${name} must be a number of milliseconds`);
  return time;
}

/** The nearest time that every timer takes. */
export function timerDelay(time: number): number {
  return time > 0 ? Math.min(Math.ceil(time), MAX_TIMER) : 0;
}

export function backEndTimeout(given: number | undefined): number {
  return timerDelay(milliseconds('timeout', given ?? BACK_END_TIMEOUT));
}
