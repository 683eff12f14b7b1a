// The rules handler. It loads and reloads the YAML file (`load/`), and applies it to packets (`engine/`) from the hooks
// in gates.ts. Conditions and payloads are CEL expressions (`cel/`), and payloads can be validated (`json-schema/`).

import type { Handler } from '../api.js';
import type { Dialect } from '../names/dialects.js';
import { dialectOf, perDialect } from '../names/broker-name.js';
import { type Check, Enforcement } from '../policy/enforcement.js';
import { type Reloadable, Reloading, type ReloadOptions } from '../support/reloading.js';
import { accentWarnings } from '../support/text-file.js';
import { auditOnly } from '../handlers/audit.js';
import { asBuiltIn } from '../handlers/built-in.js';
import type { CurrentRules } from './client-state.js';
import { readRules, type Rule } from './load/rules-file.js';
import { publicPathGate, ruleGates } from './gates.js';
import { RuleSet } from './engine/rule-set.js';

interface LoadedRules {
  readonly all: readonly Rule[];
  readonly setFor: (dialect: Dialect) => RuleSet;
}

export interface RulesOptions extends ReloadOptions {
  readonly path: string;
  /** The same as `auditOnly(rules(…), { logger })`. */
  readonly auditOnly?: boolean | undefined;
}

export interface RulesHandler extends Check, Reloadable {
  readonly internals: {
    readonly enforcement: Enforcement;
    readonly forPublicPaths: Handler;
    /** The brokers that the current rules route clients to, each with its rule's label. */
    targets(): { url: string; rule: string }[];
  };
  /** How often each rule has applied. */
  matches(): { name: string | undefined; place: string; count: number }[];
}

/** Rewrites, validates and routes messages according to a YAML file. Throws if the file is invalid. */
export function rules({ path, auditOnly: isAudited, ...options }: RulesOptions): RulesHandler {
  const { logger } = options;
  if (isAudited && !logger) throw new TypeError('auditOnly needs a logger');
  const enforcement = new Enforcement();
  const warn = (warning: string): void => logger?.warn({}, warning);
  const file = new Reloading(
    (files): LoadedRules => {
      const read = (name: string): string => {
        const text = files.text(name);
        for (const warning of accentWarnings(text, name)) warn(warning);
        return text;
      };
      const all = readRules(path, read, warn);
      return { all, setFor: perDialect((dialect) => new RuleSet(all, dialect)) };
    },
    options,
    'rules',
  );
  // A rule keeps its match count across a reload if its label (its name and line) is unchanged.
  let previousRules = file.current.all;
  file.onChange(() => {
    const counts = new Map(previousRules.map(({ label, matches }) => [label, matches]));
    previousRules = file.current.all;
    for (const rule of previousRules) rule.matches += counts.get(rule.label) ?? 0;
  });
  const currentRules: CurrentRules = {
    get version() {
      return file.version;
    },
    setFor: (client) => file.current.setFor(dialectOf(client)),
  };

  const handler: RulesHandler = {
    ...ruleGates(currentRules, file, enforcement),
    internals: {
      enforcement,
      forPublicPaths: publicPathGate(() => file.current.all),
      targets: () =>
        file.current.all.flatMap(({ target: url, label }) => (url === undefined ? [] : { url, rule: label })),
    },
    name: 'rules',
    reload: file.reload.bind(file),
    matches: () => file.current.all.map(({ name, place, matches }) => ({ name, place, count: matches })),
  };
  return asBuiltIn(isAudited && logger ? { ...handler, ...auditOnly(handler, { logger }) } : handler);
}
