// JSON Schemas from local files, as they are published, and set up so that no payload can make a check slow.

import { MissingRefError, type ValidateFunction } from 'ajv';
import type { Facts } from '../engine/evaluation-context.js';
import { Unparsed } from '../engine/payload-forms.js';
import type { Task } from '../engine/payload-reader.js';
import { type AnyAjv, environmentOf } from './ajv-internals.js';
import { OLDEST_IN_USE, type Schema, translate } from './drafts.js';
import { type SchemaFile, SchemaFiles } from './files.js';
import { newAjv } from './keywords.js';
import { describeMisfit, wasJudgedAs } from './validation-errors.js';
import { SchemaMeter } from './cost.js';
import { textTestOf } from './plain-text.js';
import { Unknowns } from './unknown-keywords.js';

/** Undefined if the payload fits. */
export type Validator = (facts: Facts) => string | undefined;

type Warn = (warning: string) => void;

const NOT_JSON = 'the payload is not JSON';

function prepared(
  { address, content, draft, label }: SchemaFile,
  ajv: AnyAjv,
  inUse: number,
  warn: Warn,
): Schema {
  const schema = structuredClone(content);
  translate(schema, draft, inUse, (warning) => {
    warn(label + warning);
  });
  schema.$id = address;
  if (ajv.validateSchema(schema) === true) return schema;
  const { instancePath = '', message = '', params = {} } = ajv.errors?.[0] ?? {};
  let mend = Array.isArray(params.allowedValues) ? `: ${params.allowedValues.join(', ')}` : '';
  if (instancePath.endsWith('/required')) mend = '; list the names beside properties, as in required: [a, b]';
  throw new Error(`${label}schema is invalid: #${instancePath} ${message}${mend}`);
}

/** Loads each file as it is missed. All are read in the latest draft among them, so a later one starts it again. */
function compile(
  files: SchemaFiles,
  meter: SchemaMeter,
  warn: Warn,
): { ajv: AnyAjv; validate: ValidateFunction } {
  const latest = (): number => Math.max(OLDEST_IN_USE, ...files.all.map(({ draft }) => draft));
  const [draft, unknowns] = [latest(), new Unknowns()];
  const ajv = newAjv(draft, meter, unknowns);
  const root = prepared(files.root, ajv, draft, warn);
  for (let added = 1; draft === latest();) {
    for (const file of files.all.slice(added)) ajv.addSchema(prepared(file, ajv, draft, warn));
    added = files.all.length;
    try {
      const validate = ajv.compile(root);
      for (const warning of unknowns.warnings(files.all, ajv)) warn(warning);
      return { ajv, validate };
    } catch (error) {
      if (
        !(error instanceof MissingRefError) ||
        files.all.some(({ address }) => address === error.missingSchema)
      )
        throw error;
      files.add(error.missingSchema);
    }
  }
  return compile(files, meter, warn);
}

/** `schema` is a path, or the schema itself. Either is taken as from the file `rulesPath`. */
export function compileSchema(
  schema: unknown,
  rulesPath: string,
  read: (path: string) => string,
  warn: Warn,
): Validator {
  const meter = new SchemaMeter();
  const { ajv, validate } = compile(new SchemaFiles(schema, rulesPath, read, warn), meter, warn);
  const isAskedFor = textTestOf(ajv, environmentOf(validate));
  const misfit = (): string => describeMisfit(validate.errors ?? [], meter.work);

  const checkText = (text: string): string | undefined => {
    if (!isAskedFor && /^\s*[[{]/.test(text)) return NOT_JSON;
    if (!validate(text)) return misfit();
    return isAskedFor?.(text) ? undefined : NOT_JSON;
  };
  const check: Validator = (facts) => {
    const [value, text] = [facts.plainPayload, isAskedFor ? facts.text : ''];
    meter.work = facts.work;
    if (value instanceof Unparsed)
      return value.text === undefined ? 'the payload is neither JSON nor text' : checkText(value.text);
    // A device's `1234` or `true` may be text that only looks like JSON.
    const isWord = value === null || typeof value === 'number' || typeof value === 'boolean';
    if (validate(value)) return undefined;
    return isAskedFor && isWord && !wasJudgedAs(value, validate.errors ?? []) ? checkText(text) : misfit();
  };
  const task: Task = { reads: isAskedFor ? ['plain', 'text'] : ['plain'], readsTopic: false };
  return (facts) => facts.once(task, check);
}
