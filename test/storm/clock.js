/** Freezes the clock that measures waits, but leaves timers and sockets real. Returns a function that advances it. */
export function skippingClock(t) {
  let now = Math.round(performance.now());
  t.mock.method(performance, 'now', () => now);
  return (milliseconds) => void (now += milliseconds);
}
