// JSON Schemas from local files, set up so that no payload can make a check slow.

import { dirname, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { Ajv, type AnySchemaObject, type ErrorObject, MissingRefError, type Options } from 'ajv';
import { fullFormats } from 'ajv-formats/dist/formats.js';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import type { Work } from '../../payload/work.js';
import type { Facts } from './facts.js';
import { type LinearPattern, linearPattern } from './linear-pattern.js';
import type { Task } from './reading.js';
import { SchemaMeter } from './schema-steps.js';
import { isMap, keysOf, listingSteps } from './value-steps.js';
import { parseSchema } from './yaml-schema.js';

/** Undefined if the payload fits. */
export type Validator = (facts: Facts) => string | undefined;

const MAX_FILES = 1000;
const MAX_FORMATTED_LENGTH = 2048;
const STEPS = { format: 30, item: 20, value: 8, key: 30 };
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

function linearRegExp(meter: SchemaMeter): NonNullable<Options['code']>['regExp'] {
  // Ajv asks anew at each place where a pattern stands.
  const known = new Map<string, LinearPattern>();
  const compile = (pattern: string): { test: (text: string) => boolean; toString: () => string } => {
    const matches = known.get(pattern) ?? linearPattern(RE2JS.translateRegExp(pattern));
    known.set(pattern, matches);
    return { test: (text) => matches(text, meter.work), toString: () => pattern };
  };
  return Object.assign(compile, { code: 're2js' });
}

const OPTIONS: Options = {
  strictTypes: false,
  strictTuples: false,
  ownProperties: true,
  logger: false,
};

function canonical(value: unknown, work: Work): string {
  let text: string;
  if (Array.isArray(value)) text = `[${value.map((item) => canonical(item, work)).join()}]`;
  else if (isMap(value)) {
    const keys = keysOf(value);
    work.spend(keys.length * STEPS.key + listingSteps(keys));
    text = `{${keys
      .toSorted()
      .map((key) => `${JSON.stringify(key)}:${canonical(value[key], work)}`)
      .join()}}`;
  } else text = JSON.stringify(value);
  work.spend(STEPS.value + text.length);
  return text;
}

function areUnique(items: unknown[], work: Work): boolean {
  work.spend(items.length * STEPS.item);
  // V8 hashes text that is all digits by its value, so a device could make such keys collide.
  return new Set(items.map((item) => `=${canonical(item, work)}`)).size === items.length;
}

function validatorFor({ $schema: draft = '' }: AnySchemaObject, meter: SchemaMeter): Ajv | Ajv2019 | Ajv2020 {
  const Draft = draft.includes('2020-12') ? Ajv2020 : draft.includes('2019-09') ? Ajv2019 : Ajv;
  const ajv = new Draft({ ...OPTIONS, code: { regExp: linearRegExp(meter) } });
  for (const name of FORMATS) {
    const format = fullFormats[name];
    const check = (typeof format === 'object' && 'validate' in format ? format.validate : format) as
      RegExp | ((text: string) => boolean);
    ajv.addFormat(name, (text) => {
      if (text.length > MAX_FORMATTED_LENGTH) return false;
      meter.work.spend(STEPS.format + text.length);
      return check instanceof RegExp ? check.test(text) : check(text);
    });
  }
  // Its own compares each item with every other.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not repeat an item' },
    errors: false,
    validate: (isOn: boolean, items: unknown[]) => !isOn || areUnique(items, meter.work),
  });
  meter.watch(ajv);
  return ajv;
}

function misfit({ instancePath, params, message = 'does not fit' }: ErrorObject): string {
  const extra: unknown = params.additionalProperty ?? params.unevaluatedProperty;
  const field = `payload${instancePath}${typeof extra === 'string' ? `/${extra}` : ''}`.slice(0, 200);
  return `${field.replaceAll('/', '.')} ${extra === undefined ? message : 'is not allowed'}`;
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
  const meter = new SchemaMeter();
  const ajv = validatorFor(root, meter);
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
      const task: Task = { reads: 'plain', readsTopic: false };
      const check: Validator = ({ plainPayload: value, work }) => {
        meter.work = work;
        if (value instanceof Uint8Array) return 'the payload is neither JSON nor text';
        const error = validate(value) ? undefined : validate.errors?.[0];
        return error && misfit(error);
      };
      return (facts) => facts.once(task, check);
    } catch (error) {
      if (!(error instanceof MissingRefError) || added.has(error.missingSchema) || added.size > MAX_FILES)
        throw error;
      added.add(error.missingSchema);
      ajv.addSchema({ ...load(localPath(error.missingSchema)), $id: error.missingSchema });
    }
  }
}
