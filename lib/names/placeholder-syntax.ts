// How placeholders are written. policy/placeholders.ts gives them their values.

/** The placeholders of ACL files and prefixes. A claim's path may contain `/` and `#`, as a URL does. */
export const TOPIC_PLACEHOLDER = /%[uc]|\$\{claims\.[^{}]+\}/g;

const CLAIM_PREFIX = 'claims.';
const MOSQUITTO_NAMES: Partial<Record<string, string>> = { '%u': 'username', '%c': 'clientid' };

/** The name of a placeholder as it is written: `username` for both `%u` and `${username}`. */
export function placeholderName(written: string): string {
  return MOSQUITTO_NAMES[written] ?? written.slice(2, -1);
}

/** `site` for the name `claims.site`. Undefined if the name is not that of a claim. */
export function claimPathOf(name: string): string | undefined {
  return name.startsWith(CLAIM_PREFIX) && name !== CLAIM_PREFIX ? name.slice(CLAIM_PREFIX.length) : undefined;
}
