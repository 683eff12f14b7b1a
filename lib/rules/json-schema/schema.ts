// Compiles a rule's JSON Schema to a validator. Published schemas load as they are, from local files, and the step
// limit ensures that no payload can make validation slow.

import { MissingRefError, type ValidateFunction } from 'ajv';
import type { EvaluationContext } from '../engine/evaluation-context.js';
import { NonJsonPayload } from '../engine/payload-forms.js';
import type { CacheableTask } from '../engine/payload-reader.js';
import { type AnyAjv, environmentOf } from './ajv-internals.js';
import { OLDEST_AJV_DRAFT, type Schema, translate } from './drafts.js';
import { type SchemaFile, SchemaFiles } from './files.js';
import { newAjv } from './keywords.js';
import { describeValidationErrors, failedAsOwnType } from './validation-errors.js';
import { SchemaMeter } from './cost.js';
import { textTestOf } from './plain-text.js';
import { UnknownKeywords } from './unknown-keywords.js';

/** Returns why the payload is invalid, or undefined if it is valid. */
export type Validator = (context: EvaluationContext) => string | undefined;

type Warn = (warning: string) => void;

const NOT_JSON = 'the payload is not JSON';

/** Returns a copy of the file's schema, converted to the draft in use. Throws if it is not a valid schema. */
function prepared(
  { address, content, draft, label }: SchemaFile,
  ajv: AnyAjv,
  draftInUse: number,
  warn: Warn,
): Schema {
  const schema = structuredClone(content);
  translate(schema, draft, draftInUse, (warning) => {
    warn(label + warning);
  });
  schema.$id = address;
  if (ajv.validateSchema(schema) === true) return schema;
  const { instancePath = '', message = '', params = {} } = ajv.errors?.[0] ?? {};
  let hint = Array.isArray(params.allowedValues) ? `: ${params.allowedValues.join(', ')}` : '';
  if (instancePath.endsWith('/required')) hint = '; list the names beside properties, as in required: [a, b]';
  throw new Error(`${label}schema is invalid: #${instancePath} ${message}${hint}`);
}

/**
 * Compiles the schema, and loads each referenced file when Ajv reports it missing. All files are converted to the
 * latest draft among them, so loading a file with a later draft restarts the compilation.
 */
function compile(
  files: SchemaFiles,
  meter: SchemaMeter,
  warn: Warn,
): { ajv: AnyAjv; validate: ValidateFunction } {
  const latest = (): number => Math.max(OLDEST_AJV_DRAFT, ...files.all.map(({ draft }) => draft));
  const draft = latest();
  const unknownKeywords = new UnknownKeywords();
  const ajv = newAjv(draft, meter, unknownKeywords);
  const root = prepared(files.root, ajv, draft, warn);
  for (let added = 1; draft === latest();) {
    for (const file of files.all.slice(added)) ajv.addSchema(prepared(file, ajv, draft, warn));
    added = files.all.length;
    try {
      const validate = ajv.compile(root);
      for (const warning of unknownKeywords.warnings(files.all, ajv)) warn(warning);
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

/** `schema` is either a path or an inline schema. Paths and references are resolved relative to `rulesPath`. */
export function compileSchema(
  schema: unknown,
  rulesPath: string,
  read: (path: string) => string,
  warn: Warn,
): Validator {
  const meter = new SchemaMeter();
  const { ajv, validate } = compile(new SchemaFiles(schema, rulesPath, read, warn), meter, warn);
  const acceptsText = textTestOf(ajv, environmentOf(validate));
  const describeErrors = (): string => describeValidationErrors(validate.errors ?? [], meter.work);

  const checkText = (text: string): string | undefined => {
    if (!acceptsText && /^\s*[[{]/.test(text)) return NOT_JSON;
    if (!validate(text)) return describeErrors();
    return acceptsText?.(text) ? undefined : NOT_JSON;
  };
  const check: Validator = (context) => {
    const value = context.plainPayload;
    const text = acceptsText ? context.text : '';
    meter.work = context.work;
    if (value instanceof NonJsonPayload)
      return value.text === undefined ? 'the payload is neither JSON nor text' : checkText(value.text);
    // A payload such as `1234` or `true` may be text that only looks like JSON, so it may be validated again as text.
    const isBareLiteral = value === null || typeof value === 'number' || typeof value === 'boolean';
    if (validate(value)) return undefined;
    return acceptsText && isBareLiteral && !failedAsOwnType(value, validate.errors ?? [])
      ? checkText(text)
      : describeErrors();
  };
  const task: CacheableTask = { reads: acceptsText ? ['plain', 'text'] : ['plain'], readsTopic: false };
  return (context) => context.once(task, check);
}
