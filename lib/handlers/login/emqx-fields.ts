// Fields that a login webhook's reply and a token share, read as EMQX 5 reads them.

/** True, or a whole number from 1, either of them as text too. */
export function isYes(value: unknown): boolean {
  if (typeof value === 'number') return Number.isInteger(value) && value >= 1;
  return value === true || (typeof value === 'string' && /^(?:true|\+?0*[1-9]\d*)$/.test(value));
}

/** `client_attrs`, less what is not text. */
export function attributesOf(value: unknown): Map<string, string> | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  return new Map(
    Object.entries(value).filter((entry): entry is [string, string] => typeof entry[1] === 'string'),
  );
}

/** Taken as seconds, such a time is tens of thousands of years away, and the login would never end. */
export function isInMilliseconds(time: number): boolean {
  return time > Date.now() / 2;
}
