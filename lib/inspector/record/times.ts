export function isoTime(time: number): string {
  return new Date(time).toISOString();
}

export function hundredths(milliseconds: number): number {
  return Math.round(milliseconds * 100) / 100;
}
