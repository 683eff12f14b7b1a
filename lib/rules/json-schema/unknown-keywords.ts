// A schema may have keywords and formats of its own, which are ignored with a warning. A misspelt one would let
// everything by, so that stops the start.

import { intendedName } from '../closest-name.js';
import { type AnyAjv, validatingKeywords } from './ajv-internals.js';
import { LATER_KEYWORDS, type Schema, schemasIn } from './drafts.js';
import type { SchemaFile } from './files.js';
import { type Listener, TEXT_FORMATS } from './keywords.js';

/** Marked as someone's own. */
const FOREIGN = /^(?:[@_]|x-|\$(?!ref))/i;

/** Such as `href` or `when`: a short word that starts with another letter is one of its own. */
function isOtherWord(key: string, keyword: string): boolean {
  return /^[a-z]{1,5}$/.test(key) && !keyword.replace('$', '').startsWith(key.charAt(0));
}

/** The keyword that the key stands in place of. It must be one that judges, and that could have this value. */
function meantBy(key: string, schema: Schema, ajv: AnyAjv): string | undefined {
  if (FOREIGN.test(key)) return undefined;
  const judging = [...validatingKeywords(ajv), ...LATER_KEYWORDS].filter((name) => name !== '$comment');
  const near = intendedName(key, judging);
  if (near === undefined || near in schema || isOtherWord(key, near)) return undefined;
  return ajv.validateSchema({ [near]: schema[key] }) === true ? near : undefined;
}

export class Unknowns implements Listener {
  private readonly keywords = new Set<string>();
  private readonly notes = new Set<string>();

  note(message: string): void {
    const keyword = /^unknown keyword: "(.*)"$/s.exec(message)?.[1];
    if (keyword === undefined) this.notes.add(message);
    else this.keywords.add(keyword);
  }

  unknownFormat(name: string): void {
    const near = /\d$/.test(name) && !/^ip/i.test(name) ? undefined : intendedName(name, TEXT_FORMATS);
    if (near !== undefined && !isOtherWord(name, near))
      throw new Error(`there is no format ${name}; the nearest is ${near}`);
    this.notes.add(`the format ${name} is not checked`);
  }

  /** Throws for a misspelt keyword. Each other is named once, with the first file that has it. */
  warnings(files: readonly SchemaFile[], ajv: AnyAjv): string[] {
    const untold = new Set(this.keywords);
    const warnings = files.flatMap(({ content, label }) => {
      const own: string[] = [];
      for (const schema of schemasIn(content))
        for (const key of Object.keys(schema).filter((one) => this.keywords.has(one))) {
          const meant = meantBy(key, schema, ajv);
          if (meant !== undefined)
            throw new Error(`${label}there is no keyword ${key}; the nearest is ${meant}`);
          if (untold.delete(key)) own.push(key);
        }
      return own.length === 0 ? [] : [`${label}unknown keywords are ignored: ${own.join(', ')}`];
    });
    return [...warnings, ...this.notes];
  }
}
