/** The rule cannot be applied to this message, now or on a retry, so the message is denied. */
export class Unfit extends Error {}
