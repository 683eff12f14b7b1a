/** Dates are slow to format, and lines come by the thousand in a minute. */
let last = { utc: '', local: '' };

/** An ISO time as the local time of day, to the millisecond. */
export function localTime(iso: string): string {
  const utc = iso.slice(0, 16);
  if (utc !== last.utc) {
    const time = new Date(iso);
    last = {
      utc,
      local: new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(11, 16),
    };
  }
  return last.local + iso.slice(16, 23);
}
