import { createRequire } from 'node:module';
import type { RulesHandler, RulesOptions } from './rules.js';

/** Rewrites, validates and routes as a YAML file says. Throws if the file is broken. */
export function rules(options: RulesOptions): RulesHandler {
  // Its libraries take a tenth of a second to load, which those who import anything else must not pay.
  const loaded = createRequire(import.meta.url)('./rules.js') as { rules: typeof rules };
  return loaded.rules(options);
}
