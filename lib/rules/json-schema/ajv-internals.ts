// Everything that we use of Ajv and ajv-formats beyond their documented API. package.json pins both for this reason.

import { Ajv, type KeywordCxt, Name, type ValidateFunction } from 'ajv';
import { fullFormats } from 'ajv-formats/dist/formats.js';
import { compileSchema, SchemaEnv } from 'ajv/dist/compile/index.js';
import type { Ajv2019 } from 'ajv/dist/2019.js';
import type { Ajv2020 } from 'ajv/dist/2020.js';
import { requireInternals } from '../../payload/libraries.js';
import type { Schema } from './drafts.js';

export type { SchemaEnv };
export type AnyAjv = Ajv | Ajv2019 | Ajv2020;

/** In the code that Ajv generates, the variable that counts the errors which the current function has collected. */
export const ERROR_COUNT = new Name('errors');

/** The variables in the generated code that hold those keys of the current value's path which come from the payload. */
export function payloadKeysOf({ it }: KeywordCxt): KeywordCxt['it']['dataPathArr'] {
  return it.dataPathArr.filter((key) => /^key\d+$/.test(String(key)));
}

/** Calls `listener` just before Ajv generates the code of any keyword, so that it can add code of its own. */
export function beforeEachKeyword(ajv: AnyAjv, listener: (context: KeywordCxt) => void): void {
  for (const { rules } of [...ajv.RULES.rules, ajv.RULES.post])
    for (const { definition } of rules) {
      if (!('code' in definition)) continue;
      const { code } = definition;
      definition.code = (context, type): void => {
        listener(context);
        code(context, type);
      };
    }
}

/** The keywords that validate, as opposed to those that only annotate. */
export function validatingKeywords(ajv: AnyAjv): string[] {
  return Object.keys(ajv.RULES.all);
}

/** Whether the schema uses a format that Ajv does not know, while formats are being validated. */
export function lacksFormat(ajv: AnyAjv, { it, schema }: KeywordCxt): boolean {
  return it.opts.validateFormats && !ajv.formats[schema as string];
}

/** The test that ajv-formats has for a format of strings. */
export function formatTest(name: keyof typeof fullFormats): (text: string) => boolean {
  const format = fullFormats[name];
  const test = typeof format === 'object' && 'validate' in format ? format.validate : format;
  requireInternals('ajv-formats', () => test instanceof RegExp || typeof test === 'function');
  return test instanceof RegExp ? (text): boolean => test.test(text) : (test as (text: string) => boolean);
}

/** Ajv's record of a compiled schema: the schema itself, its root and its base URI. */
export function environmentOf(validate: ValidateFunction): SchemaEnv {
  return validate.schemaEnv;
}

export function environmentAt(ajv: AnyAjv, uri: string): SchemaEnv | undefined {
  return ajv.getSchema(uri)?.schemaEnv;
}

export function resolveUri(ajv: AnyAjv, base: string, reference: string): string {
  return ajv.opts.uriResolver.resolve(base, reference);
}

/** Compiles one part of a schema by itself. Its references still resolve as they do in `outer`. */
export function compilePart(
  ajv: AnyAjv,
  schema: Schema,
  outer: SchemaEnv,
  baseId: string,
): (value: unknown) => boolean {
  const part = new SchemaEnv({ schema, schemaId: '$id', root: outer.root, baseId });
  const { validate } = compileSchema.call(ajv, part);
  return (value) => validate?.(value) === true;
}

/** Tries these internals on a small schema. Otherwise a change in Ajv could silently disable the step limit. */
function internalsWork(): boolean {
  const ajv = new Ajv({ meta: false, validateSchema: false, strict: false });
  let payloadKeys = 0;
  beforeEachKeyword(ajv, (context) => (payloadKeys += payloadKeysOf(context).length));
  const schema = { additionalProperties: { minLength: 1 } };
  const validate = ajv.compile(schema);
  const environment = environmentOf(validate);
  return (
    payloadKeys === 1 &&
    String(validate).includes(`let ${String(ERROR_COUNT)} = 0`) &&
    validatingKeywords(ajv).includes('minLength') &&
    compilePart(ajv, schema.additionalProperties, environment, environment.baseId)('a')
  );
}

requireInternals('ajv', internalsWork);
