// Formats times for display. The inspector's page imports this file too, so it must not use Node's APIs.

/** The last results are cached, because formatting a Date is slow and thousands of packets can arrive in one second. */
let lastSecond = { second: NaN, text: '' };
let lastMinute = { utc: 'none', local: '' };

export function isoTime(time: number): string {
  const second = Math.floor(time / 1000);
  if (second !== lastSecond.second)
    lastSecond = { second, text: new Date(second * 1000).toISOString().slice(0, -4) };
  return `${lastSecond.text}${String(Math.floor(time) - second * 1000).padStart(3, '0')}Z`;
}

/** An ISO time as the local time of day, to the millisecond. */
export function localTime(iso: string): string {
  if (!iso.startsWith(lastMinute.utc)) {
    const time = new Date(iso);
    lastMinute = {
      utc: iso.slice(0, 16),
      local: new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(11, 16),
    };
  }
  return lastMinute.local + iso.slice(16, 23);
}

/** Formats Unix milliseconds as a local date and time with its UTC offset: 2026-03-01 02:30:00 +01:00. */
export function localMoment(time: number): string {
  const offset = -new Date(time).getTimezoneOffset() * 60_000;
  const local = new Date(time + offset).toISOString().slice(0, 19).replace('T', ' ');
  return `${local} ${offset < 0 ? '-' : '+'}${new Date(Math.abs(offset)).toISOString().slice(11, 16)}`;
}

/** Rounds to two decimal places. */
export function hundredths(milliseconds: number): number {
  return Math.round(milliseconds * 100) / 100;
}
