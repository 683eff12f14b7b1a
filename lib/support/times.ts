/** Dates are slow to format, and packets come by the thousand in a second. */
let last = { second: NaN, text: '' };

export function isoTime(time: number): string {
  const second = Math.floor(time / 1000);
  if (second !== last.second) last = { second, text: new Date(second * 1000).toISOString().slice(0, -4) };
  return `${last.text}${String(Math.floor(time) - second * 1000).padStart(3, '0')}Z`;
}

export function hundredths(milliseconds: number): number {
  return Math.round(milliseconds * 100) / 100;
}
