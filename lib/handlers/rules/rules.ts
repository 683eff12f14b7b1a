import { perDialect } from '../../names/reading.js';
import { type Reloadable, Reloading, type ReloadOptions } from '../../support/reloading.js';
import { accentWarnings, readTextFile } from '../../support/text-file.js';
import { auditOnly, type Check, Enforcement, ENFORCEMENT } from '../audit.js';
import { Reviews } from '../reviews.js';
import { withOwnNeeds } from '../own-needs.js';
import { readRules, type Rule } from './format.js';
import { type Rulebook, ruleGates } from './gates.js';
import { RuleSet } from './rule-set.js';

type Loaded = Pick<Rulebook, 'setFor'> & { readonly all: readonly Rule[] };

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
  const warn = (warning: string): void => logger?.warn({}, warning);
  const read = (file: string): string => {
    if (!paths.includes(file)) paths.push(file);
    const text = readTextFile(file);
    for (const warning of accentWarnings(text, file)) warn(warning);
    return text;
  };
  const load = (former: readonly Rule[] = []): Loaded => {
    paths.length = 0;
    const all = readRules(path, read, warn);
    const counts = new Map(former.map(({ label, matches }) => [label, matches]));
    for (const rule of all) rule.matches = counts.get(rule.label) ?? 0;
    return { all, setFor: perDialect((dialect) => new RuleSet(all, dialect)) };
  };
  // Loaded before it is watched, since only that tells which schemas to watch.
  let current = load();
  let isWatched = false;
  const file = new Reloading(paths, () => (current = isWatched ? load(current.all) : current), options);
  isWatched = true;
  const reviews = new Reviews();
  file.onChange(reviews.reviewAll.bind(reviews));
  const book: Rulebook = {
    get version() {
      return file.version;
    },
    setFor: (client) => current.setFor(client),
  };

  const handler: RulesHandler = {
    ...ruleGates(book, enforcement, reviews),
    [ENFORCEMENT]: enforcement,
    name: 'rules',
    reload: file.reload.bind(file),
    matches: () => current.all.map(({ name, place, matches }) => ({ name, place, count: matches })),
  };
  return withOwnNeeds(isAudited && logger ? { ...handler, ...auditOnly(handler, { logger }) } : handler);
}
