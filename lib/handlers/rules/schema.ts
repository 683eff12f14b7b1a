// JSON Schemas from local files, set up so that no payload can make a check slow.

import { dirname, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { Ajv, type AnySchemaObject, type ErrorObject, MissingRefError, type Options } from 'ajv';
import { fullFormats } from 'ajv-formats/dist/formats.js';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import { parseSchema } from './yaml-schema.js';

/** Undefined if the value fits. */
export type Validator = (value: unknown) => string | undefined;

const MAX_FILES = 1000;
const MAX_FORMATTED_LENGTH = 2048;
/** The others have patterns that backtrack badly. */
const FORMATS = [
  'date',
  'time',
  'date-time',
  'duration',
  'uuid',
  'ipv4',
  'ipv6',
  'hostname',
  'email',
  'uri',
] as const;

const linearRegExp = Object.assign(
  (pattern: string) => {
    const compiled = RE2JS.compile(RE2JS.translateRegExp(pattern));
    return { test: (text: string): boolean => compiled.test(text), toString: (): string => pattern };
  },
  { code: 're2js' },
);

const OPTIONS: Options = {
  code: { regExp: linearRegExp },
  strictTypes: false,
  strictTuples: false,
  ownProperties: true,
  logger: false,
};

function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical).join()}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  return `{${Object.entries(value)
    .map(([name, inner]) => `${JSON.stringify(name)}:${canonical(inner)}`)
    .sort()
    .join()}}`;
}

function validatorFor({ $schema: draft = '' }: AnySchemaObject): Ajv | Ajv2019 | Ajv2020 {
  const ajv = new (draft.includes('2020-12') ? Ajv2020 : draft.includes('2019-09') ? Ajv2019 : Ajv)(OPTIONS);
  for (const name of FORMATS) {
    const format = fullFormats[name];
    const check = (typeof format === 'object' && 'validate' in format ? format.validate : format) as
      RegExp | ((text: string) => boolean);
    ajv.addFormat(
      name,
      (text) =>
        text.length <= MAX_FORMATTED_LENGTH && (check instanceof RegExp ? check.test(text) : check(text)),
    );
  }
  // Its own compares each item with every other.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not repeat an item' },
    errors: false,
    validate: (isOn: boolean, items: unknown[]) =>
      !isOn || new Set(items.map(canonical)).size === items.length,
  });
  return ajv;
}

function misfit({ instancePath, params, message = 'does not fit' }: ErrorObject): string {
  const extra: unknown = params.additionalProperty ?? params.unevaluatedProperty;
  const field = `payload${instancePath}${typeof extra === 'string' ? `/${extra}` : ''}`.replaceAll('/', '.');
  return `${field.slice(0, 200)} ${extra === undefined ? message : 'is not allowed'}`;
}

function checkedSchema(value: unknown, name: string): AnySchemaObject {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw new Error(`${name} holds no schema`);
  if ('$async' in value) throw new Error(`${name} has $async, which is not supported`);
  return value;
}

/** `schema` is a path, or the schema itself. Either is taken as from the file `rulesPath`. */
export function compileSchema(schema: unknown, rulesPath: string, read: (path: string) => string): Validator {
  const load = (path: string): AnySchemaObject => checkedSchema(parseSchema(path, read(path)), `${path}: it`);
  const path = typeof schema === 'string' ? resolve(dirname(rulesPath), schema) : resolve(rulesPath);
  const own = typeof schema === 'string' ? load(path) : checkedSchema(schema, 'it');
  const root = { ...own, $id: own.$id ?? pathToFileURL(path).href };
  const ajv = validatorFor(root);
  // A schema that calls itself by a web address still has its neighbours beside it.
  const neighbourhood = root.$id.replace(/[^/]*$/, '');
  const localPath = (address: string): string => {
    if (address.startsWith('file:')) return fileURLToPath(address);
    const relative = address.slice(neighbourhood.length);
    if (address.startsWith(neighbourhood) && !relative.includes(':')) return resolve(dirname(path), relative);
    throw new Error(`${address} is no local file, and schemas are never fetched`);
  };

  for (const added = new Set([root.$id]); ;) {
    try {
      const validate = ajv.compile(root);
      return (value) => {
        if (value instanceof Uint8Array) return 'the payload is neither JSON nor text';
        const error = validate(value) ? undefined : validate.errors?.[0];
        return error && misfit(error);
      };
    } catch (error) {
      if (!(error instanceof MissingRefError) || added.has(error.missingSchema) || added.size > MAX_FILES)
        throw error;
      added.add(error.missingSchema);
      ajv.addSchema({ ...load(localPath(error.missingSchema)), $id: error.missingSchema });
    }
  }
}
