// Handles keywords and formats that Ajv does not know. A schema may have custom ones, which are ignored with a warning.
// But a misspelt standard one would silently let every payload pass, so that is an error.

import { closestName } from '../closest-name.js';
import { type AnyAjv, validatingKeywords } from './ajv-internals.js';
import { LATER_KEYWORDS, type Schema, schemasIn } from './drafts.js';
import type { SchemaFile } from './files.js';
import { type SchemaListener, TEXT_FORMATS } from './keywords.js';

/** Prefixes that mark a keyword as a deliberate extension. */
const EXTENSION_PREFIX = /^(?:[@_]|x-|\$(?!ref))/i;

/**
 * A short word with a different first letter is not taken for a typo: `href` is not `$ref`, and `when` is not `then`.
 */
function isOtherWord(key: string, keyword: string): boolean {
  return /^[a-z]{1,5}$/.test(key) && !keyword.replace('$', '').startsWith(key.charAt(0));
}

/**
 * Returns the keyword that `key` is a misspelling of, if any. It must be a keyword that validates, and the key's value
 * must be legal for it.
 */
function intendedKeyword(key: string, schema: Schema, ajv: AnyAjv): string | undefined {
  if (EXTENSION_PREFIX.test(key)) return undefined;
  const validating = [...validatingKeywords(ajv), ...LATER_KEYWORDS].filter((name) => name !== '$comment');
  const closest = closestName(key, validating);
  if (closest === undefined || closest in schema || isOtherWord(key, closest)) return undefined;
  return ajv.validateSchema({ [closest]: schema[key] }) === true ? closest : undefined;
}

export class UnknownKeywords implements SchemaListener {
  private readonly keywords = new Set<string>();
  private readonly otherWarnings = new Set<string>();

  warn(message: string): void {
    const keyword = /^unknown keyword: "(.*)"$/s.exec(message)?.[1];
    if (keyword === undefined) this.otherWarnings.add(message);
    else this.keywords.add(keyword);
  }

  unknownFormat(name: string): void {
    const closest = /\d$/.test(name) && !/^ip/i.test(name) ? undefined : closestName(name, TEXT_FORMATS);
    if (closest !== undefined && !isOtherWord(name, closest))
      throw new Error(`there is no format ${name}; the nearest is ${closest}`);
    this.otherWarnings.add(`the format ${name} is not checked`);
  }

  /** Throws for a misspelt keyword. Any other unknown keyword gets one warning, for the first file that has it. */
  warnings(files: readonly SchemaFile[], ajv: AnyAjv): string[] {
    const unreported = new Set(this.keywords);
    const warnings = files.flatMap(({ content, label }) => {
      const inThisFile: string[] = [];
      for (const schema of schemasIn(content))
        for (const key of Object.keys(schema).filter((name) => this.keywords.has(name))) {
          const meant = intendedKeyword(key, schema, ajv);
          if (meant !== undefined)
            throw new Error(`${label}there is no keyword ${key}; the nearest is ${meant}`);
          if (unreported.delete(key)) inThisFile.push(key);
        }
      return inThisFile.length === 0
        ? []
        : [`${label}unknown keywords are ignored: ${inThisFile.join(', ')}`];
    });
    return [...warnings, ...this.otherWarnings];
  }
}
