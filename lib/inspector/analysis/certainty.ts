// Every finding is made by one of these functions, so each says how certain it is. docs/why.md explains the levels.

import type { Finding, FindingCode } from '../schema.js';

type UnknownCode = 'unknown' | 'client-unknown';
type CauseCode = Exclude<FindingCode, UnknownCode>;

/** The assumptions that several findings share. */
export const Assumption = {
  allClientsHere: 'all clients connect through this process',
  clientOnlyHere: 'the client connects only through this process',
  intendedTopic: 'the two names are meant to be the same',
} as const;

/** A finding that the packets which passed this process show by themselves. */
export function observed(code: CauseCode, message: string): Finding {
  return { code, message, certainty: 'observed' };
}

/** A finding that is right only if its assumptions hold. Each is a clause that can follow "It assumes that". */
export function likely(code: CauseCode, message: string, ...assumes: [string, ...string[]]): Finding {
  return { code, message, certainty: 'likely', assumes };
}

/** Says what was seen, when that is not enough to name a cause. */
export function unknown(message: string, code: UnknownCode = 'unknown'): Finding {
  return { code, message, certainty: 'unknown' };
}

/** Adds assumptions to a finding, which makes an observed one only likely. Those that are false are skipped. */
export function assuming(finding: Finding, ...assumptions: (string | false | undefined)[]): Finding {
  const added = assumptions.filter((assumption) => typeof assumption === 'string');
  if (finding.certainty === 'unknown' || added.length === 0) return finding;
  return { ...finding, certainty: 'likely', assumes: [...new Set([...(finding.assumes ?? []), ...added])] };
}
