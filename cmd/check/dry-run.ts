import type { Settings } from '../../lib/config/settings.js';
import { type Chain, handlersOf } from '../../lib/service/chain.js';
import { DryRun } from '../../lib/service/dry-run.js';
import { readCaptures, reopened } from '../captures.js';
import type { Finding } from './finding.js';

/** What the ACLs and the rules would do with recorded traffic. Captures have no passwords, so logins count as passed. */
export async function dryRun(
  { acl, rules }: Chain,
  settings: Settings,
  paths: readonly string[],
): Promise<Finding> {
  if (!acl && !rules) throw new Error('--file needs an ACL or a rules file to try');
  const run = new DryRun(
    handlersOf({ screens: [], acl, rules, custom: [], rewrites: [] }),
    settings.HOOK_TIMEOUT,
  );
  await readCaptures(reopened(new URLSearchParams()), paths, run);
  const groups = [...run.groups.values()].sort((one, other) => other.count - one.count);
  const total = (wanted: string): number =>
    groups.reduce((sum, { result, count }) => sum + (result === wanted ? count : 0), 0);
  return {
    isGood: run.checked > 0 && total('denied') + total('failed') === 0,
    lines: [
      `Of ${run.checked} connects, messages and subscriptions, ${total('denied')} would be denied and ${total('changed')} changed.`,
      ...groups.map(({ result, count, why, example }) => `${result}: ${count} × ${why} (first: ${example})`),
    ],
  };
}
