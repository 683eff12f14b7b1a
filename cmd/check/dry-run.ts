import type { Handler } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { boundHooks } from '../../lib/hooks/handler-check.js';
import { type Chain, handlersOf } from '../../lib/service/chain.js';
import { DryRun } from '../../lib/service/check/dry-run.js';
import { relayOptions } from '../../lib/service/plan.js';
import { missingLines } from '../../lib/suggest/acl-text.js';
import { readCaptures, reopened } from '../captures.js';
import type { Finding } from './result.js';

const EFFECTS = ['publish', 'packet', 'intercept'];

/** What is recorded has happened once already, and must not be stored, sent on or delayed again. */
function withoutEffects(handler: Handler): Handler {
  const hooks = Object.entries(boundHooks(handler));
  // One hook at the least, or it would be no handler.
  return {
    hookFailure: () => undefined,
    ...Object.fromEntries(hooks.filter(([hook]) => !EFFECTS.includes(hook))),
  };
}

/** What the handlers that serve would do with recorded traffic. Captures have no passwords, so logins count as passed. */
export async function dryRun(chain: Chain, settings: Settings, paths: readonly string[]): Promise<Finding> {
  const { accessLists, acl, rules, custom, rewrites } = chain;
  if (!acl && !rules) throw new Error('--file needs an ACL or a rules file to try');
  const handlers = handlersOf({
    accessLists,
    acl,
    rules,
    custom: custom.map(withoutEffects),
    rewrites,
  });
  const run = new DryRun(
    { ...relayOptions(settings), handlers },
    custom.map(({ name }) => name),
  );
  await readCaptures(reopened(new URLSearchParams()), paths, run);
  await run.finish();
  const missing = missingLines(run.ungranted);
  const groups = [...run.groups.values()].sort((one, other) => other.count - one.count);
  const total = (wanted: string): number =>
    groups.reduce((sum, { result, count }) => sum + (result === wanted ? count : 0), 0);
  return {
    isGood: run.checked > 0 && total('denied') + total('failed') === 0,
    lines: [
      `Of ${run.checked} connects, messages and subscriptions, ${total('denied')} would be denied and ${total('changed')} changed.`,
      ...groups.map(
        ({ result, count, why, example }) =>
          `${result}: ${count} × ${why}${example && ` (first: ${example})`}`,
      ),
      ...(missing.length > 0 ? ['', '# To allow what no rule allows, add to the ACL file:', ...missing] : []),
    ],
  };
}
