// Fields that a login webhook's reply and a token share, read as EMQX 5 reads them.

/** EMQX treats `true` and any integer of 1 or more as true, also when they are given as strings. */
export function isEmqxTrue(value: unknown): boolean {
  if (typeof value === 'number') return Number.isInteger(value) && value >= 1;
  return value === true || (typeof value === 'string' && /^(?:true|\+?0*[1-9]\d*)$/.test(value));
}

/** Reads `client_attrs`, and leaves out the values that are not strings. */
export function attributesOf(value: unknown): Map<string, string> | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  return new Map(
    Object.entries(value).filter((entry): entry is [string, string] => typeof entry[1] === 'string'),
  );
}

/** Detects an expiry given in milliseconds. Read as seconds, it would be tens of thousands of years away. */
export function isInMilliseconds(time: number): boolean {
  return time > Date.now() / 2;
}
