import type { Verdict } from '../../api.js';
import { type Reloadable, Reloading, type ReloadOptions } from '../../support/reloading.js';
import { readTextFile } from '../../support/text-file.js';
import { auditOnly, type Check, Enforcement, ENFORCEMENT } from '../audit.js';
import { readRules } from './format.js';
import { RuleSet } from './rule-set.js';

const NAME = 'rules';

export interface RulesOptions extends ReloadOptions {
  readonly path: string;
  /** The same as `auditOnly(rules(…), { logger })`. */
  readonly auditOnly?: boolean | undefined;
}

export interface RulesHandler extends Check, Reloadable {
  /** How often each rule has applied. */
  matches(): { name: string | undefined; place: string; count: number }[];
}

/** Rewrites, validates and routes as a YAML file says. Throws if the file is broken. */
export function rules({ path, auditOnly: isAudited, ...options }: RulesOptions): RulesHandler {
  const { logger } = options;
  if (isAudited && !logger) throw new TypeError('auditOnly needs a logger');
  const enforcement = new Enforcement();
  /** The file and its schemas, as the last load named them, even if it failed. */
  const paths: string[] = [];
  const read = (file: string): string => {
    if (!paths.includes(file)) paths.push(file);
    return readTextFile(file);
  };
  const load = (former?: RuleSet): RuleSet => {
    paths.length = 0;
    const loaded = readRules(path, read);
    const counts = new Map(former?.rules.map(({ label, matches }) => [label, matches]));
    for (const rule of loaded) rule.matches = counts.get(rule.label) ?? 0;
    return new RuleSet(loaded, enforcement);
  };
  // Loaded before it is watched, since only that tells which schemas to watch.
  let current = load();
  let isWatched = false;
  const file = new Reloading(paths, () => (current = isWatched ? load(current) : current), options);
  isWatched = true;

  const handler: RulesHandler = {
    [ENFORCEMENT]: enforcement,
    name: NAME,
    authConnect: (client, request) => current.run('connect', client, undefined, request),
    authPublish: (client, message) => current.run('publish', client, message),
    authSubscribe: (client, subscription) => current.run('subscribe', client, subscription),
    authUnsubscribe: (client, subscription) => current.run('unsubscribe', client, subscription),
    authDeliver(client, message): Verdict {
      const verdict = current.run('deliver', client, message);
      if (verdict === undefined) current.renameBack(client, message);
      return verdict;
    },
    reload(): void {
      file.reload();
    },
    matches: () => current.rules.map(({ name, place, matches }) => ({ name, place, count: matches })),
  };
  return isAudited && logger ? { ...handler, ...auditOnly(handler, { logger }) } : handler;
}
