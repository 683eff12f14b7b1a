import { createRequire } from 'node:module';
import type { RulesHandler, RulesOptions } from './rules.js';

/** Rewrites, validates and routes messages according to a YAML file. Throws if the file is invalid. */
export function rules(options: RulesOptions): RulesHandler {
  // The engine's libraries take a tenth of a second to load, so they are loaded only when rules are used.
  const loaded = createRequire(import.meta.url)('./rules.js') as { rules: typeof rules };
  return loaded.rules(options);
}
