// Ajv reads one draft at a time, and none before 7. So each file is put in the words of the draft that is in use.

import { isJsonObject } from '../../support/json.js';

export type Schema = Record<string, unknown>;

export const OLDEST_IN_USE = 7;
const DRAFT =
  /^https?:\/\/(?:www\.)?json-schema\.org\/(?:draft[-/]0?(\d+)(?:-\d\d)?\/)?(?:hyper-)?schema\/?#?$/;
const SINCE = new Map(
  Object.entries({
    dependentRequired: 2019,
    dependentSchemas: 2019,
    unevaluatedProperties: 2019,
    unevaluatedItems: 2019,
    minContains: 2019,
    maxContains: 2019,
    $recursiveRef: 2019,
    prefixItems: 2020,
    $dynamicRef: 2020,
  }),
);
export const LATER_KEYWORDS = [...SINCE.keys()];
/** These hold schemas by name. */
const MAPS = ['properties', 'patternProperties', 'definitions', '$defs', 'dependencies', 'dependentSchemas'];
const DATA = ['const', 'enum', 'default', 'example', 'examples', 'dependentRequired', '$vocabulary'];
/** No verdict depends on these, so a wrong type in one need not stop the start. */
const NOTES = {
  title: 'string',
  description: 'string',
  $comment: 'string',
  deprecated: 'boolean',
  readOnly: 'boolean',
  writeOnly: 'boolean',
};

/** The schema and all in it, also under unknown keywords, since a reference may point there. */
export function* schemasIn(value: unknown): Generator<Schema> {
  if (Array.isArray(value)) for (const item of value) yield* schemasIn(item);
  if (!isJsonObject(value)) return;
  yield value;
  for (const [key, inner] of Object.entries(value))
    if (!DATA.includes(key))
      yield* schemasIn(MAPS.includes(key) && isJsonObject(inner) ? Object.values(inner) : inner);
}

/** The draft that it names, or else the oldest in use that has all its keywords. */
export function draftOf(root: Schema, warn: (warning: string) => void): number {
  const { $schema = '' } = root;
  const [isKnown, number] = DRAFT.exec(String($schema)) ?? [];
  if (number !== undefined) {
    if (![4, 5, 6, 7, 2019, 2020].includes(Number(number)))
      throw new Error(`its draft ${number} is not supported; 4 to 2020-12 are`);
    return Number(number);
  }
  let draft = OLDEST_IN_USE;
  for (const schema of schemasIn(root))
    draft = Math.max(draft, ...Object.keys(schema).map((key) => SINCE.get(key) ?? 0));
  if (!isKnown && $schema !== '') warn(`its $schema names no known draft, so it is read as draft ${draft}`);
  return draft;
}

function remove(schema: Schema, ...keys: string[]): void {
  for (const key of keys) Reflect.deleteProperty(schema, key);
}

function move(schema: Schema, from: string, to: string): void {
  if (from in schema) schema[to] = schema[from];
  remove(schema, from);
}

/** What many published schemas do, and other validators let by. */
function tidy(schema: Schema): void {
  for (const [key, type] of Object.entries(NOTES))
    if (typeof schema[key] !== type && !isJsonObject(schema[key])) remove(schema, key);
  if (!Array.isArray(schema.examples)) remove(schema, 'examples');
  if (schema.type === undefined && typeof schema.nullable === 'boolean') remove(schema, 'nullable');
  for (const key of ['required', 'enum'])
    if (Array.isArray(schema[key])) schema[key] = [...new Set(schema[key])];
  // Generators name each part by its own place, and copies of it then clash.
  if (typeof schema.$id === 'string' && /^#?$|^#\//.test(schema.$id)) remove(schema, '$id');
  if (typeof schema.$ref === 'string') schema.$ref = schema.$ref.replace(/^file:(?!\/)/, '');
}

function dropSiblings(schema: Schema, warn: (warning: string) => void): void {
  const kept = ['$ref', '$id', 'definitions', 'default', 'examples', ...Object.keys(NOTES)];
  const siblings = Object.keys(schema).filter((key) => !kept.includes(key));
  if (siblings.length > 0) warn(`its draft ignores what stands beside a $ref: ${siblings.join(', ')}`);
  remove(schema, ...siblings);
}

/** Rewrites a schema of the draft `from` in place. */
export function translate(root: Schema, from: number, to: number, warn: (warning: string) => void): void {
  const ids = new Set<string>();
  for (const schema of schemasIn(root)) {
    if (typeof schema.$schema === 'string') remove(schema, '$schema');
    if (from < 6 && typeof schema.id === 'string') {
      // Old generators give each part its property's name, however often that comes.
      if (ids.size < ids.add(schema.id).size) schema.$id = schema.id;
      remove(schema, 'id');
    }
    tidy(schema);
    if (from < OLDEST_IN_USE && typeof schema.$ref === 'string') dropSiblings(schema, warn);
    // OpenAPI 3.0 has draft 4's flags too, under no $schema.
    for (const [flag, limit] of [
      ['exclusiveMinimum', 'minimum'],
      ['exclusiveMaximum', 'maximum'],
    ] as const) {
      if (schema[flag] === true) move(schema, limit, flag);
      if (schema[flag] === false) remove(schema, flag);
    }
    for (const key of Object.keys(schema).filter((one) => (SINCE.get(one) ?? 0) > from)) {
      // Ajv's 2019 takes this one early.
      if (key === '$dynamicRef' && from === 2019) continue;
      warn(`${key} is ignored, since its $schema names a draft before ${SINCE.get(key) ?? 0}`);
      remove(schema, key);
    }
    if (to >= 2019 && typeof schema.$id === 'string' && /^#./.test(schema.$id)) {
      schema.$anchor = schema.$id.slice(1);
      remove(schema, '$id');
    }
    if (to === 2020 && Array.isArray(schema.items) && !('prefixItems' in schema)) {
      move(schema, 'items', 'prefixItems');
      move(schema, 'additionalItems', 'items');
    }
  }
}
