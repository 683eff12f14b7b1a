import type { Handler } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { boundHooks } from '../../lib/hooks/handler-check.js';
import { type Chain, handlersOf } from '../../lib/service/chain.js';
import { DryRun } from '../../lib/tools/check/dry-run.js';
import { relayOptions } from '../../lib/service/plan.js';
import { missingLines } from '../../lib/tools/suggest-acl/acl-text.js';
import { readCaptures, createCaptureReader } from '../captures.js';
import type { CheckResult } from './result.js';

const SIDE_EFFECT_HOOKS = ['publish', 'packet', 'intercept'];

/**
 * Removes the hooks that may have side effects. Recorded traffic must not be stored, forwarded or delayed a second
 * time.
 */
function withoutEffects(handler: Handler): Handler {
  const hooks = Object.entries(boundHooks(handler));
  // A handler needs at least one hook to be valid, hence the empty `hookFailure`.
  return {
    hookFailure: () => undefined,
    ...Object.fromEntries(hooks.filter(([hook]) => !SIDE_EFFECT_HOOKS.includes(hook))),
  };
}

/**
 * `mproxy check --file`: reports what the configured handlers would do with recorded traffic. Captures contain no
 * passwords, so the built-in login is skipped.
 */
export async function dryRun(
  chain: Chain,
  settings: Settings,
  paths: readonly string[],
): Promise<CheckResult> {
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
  await readCaptures(createCaptureReader(new URLSearchParams()), paths, run);
  await run.finish();
  const missing = missingLines(run.ungranted);
  const groups = [...run.groups.values()].sort((a, b) => b.count - a.count);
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
