// Converts schemas between drafts of JSON Schema. An Ajv instance supports a single draft, and none before draft 7, so
// each file is rewritten to the draft that the instance uses. A draft is a number: 4, 5, 6, 7, 2019 or 2020.

import { isJsonObject } from '../../support/json.js';

export type Schema = Record<string, unknown>;

export const OLDEST_AJV_DRAFT = 7;
const DRAFT =
  /^https?:\/\/(?:www\.)?json-schema\.org\/(?:draft[-/]0?(\d+)(?:-\d\d)?\/)?(?:hyper-)?schema\/?#?$/;
/** The draft that introduced each keyword that draft 7 lacks. */
const INTRODUCED_IN = new Map(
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
export const LATER_KEYWORDS = [...INTRODUCED_IN.keys()];
/** Keywords whose value maps names to schemas. */
const SCHEMA_MAPS = [
  'properties',
  'patternProperties',
  'definitions',
  '$defs',
  'dependencies',
  'dependentSchemas',
];
/** Keywords whose value is data, and so contains no schemas. */
const DATA_KEYWORDS = ['const', 'enum', 'default', 'example', 'examples', 'dependentRequired', '$vocabulary'];
/**
 * Annotations and their types. They do not affect validation, so one of the wrong type is dropped and is not an error.
 */
const ANNOTATIONS = {
  title: 'string',
  description: 'string',
  $comment: 'string',
  deprecated: 'boolean',
  readOnly: 'boolean',
  writeOnly: 'boolean',
};

/**
 * Yields the schema and all its subschemas. That includes those under unknown keywords, since a `$ref` may point there.
 */
export function* schemasIn(value: unknown): Generator<Schema> {
  if (Array.isArray(value)) for (const item of value) yield* schemasIn(item);
  if (!isJsonObject(value)) return;
  yield value;
  for (const [key, inner] of Object.entries(value))
    if (!DATA_KEYWORDS.includes(key))
      yield* schemasIn(SCHEMA_MAPS.includes(key) && isJsonObject(inner) ? Object.values(inner) : inner);
}

/** The draft that `$schema` names, or else the oldest draft, from 7 on, that has all the schema's keywords. */
export function draftOf(root: Schema, warn: (warning: string) => void): number {
  const { $schema = '' } = root;
  const [isKnown, number] = DRAFT.exec(String($schema)) ?? [];
  if (number !== undefined) {
    if (![4, 5, 6, 7, 2019, 2020].includes(Number(number)))
      throw new Error(`its draft ${number} is not supported; 4 to 2020-12 are`);
    return Number(number);
  }
  let draft = OLDEST_AJV_DRAFT;
  for (const schema of schemasIn(root))
    draft = Math.max(draft, ...Object.keys(schema).map((key) => INTRODUCED_IN.get(key) ?? 0));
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

/** Removes harmless mistakes that many published schemas have, and that other validators accept but Ajv does not. */
function tidy(schema: Schema): void {
  for (const [key, type] of Object.entries(ANNOTATIONS))
    if (typeof schema[key] !== type && !isJsonObject(schema[key])) remove(schema, key);
  if (!Array.isArray(schema.examples)) remove(schema, 'examples');
  if (schema.type === undefined && typeof schema.nullable === 'boolean') remove(schema, 'nullable');
  for (const key of ['required', 'enum'])
    if (Array.isArray(schema[key])) schema[key] = [...new Set(schema[key])];
  // Schema generators give each subschema its JSON pointer as its `$id`. Those ids clash once a subschema is copied.
  if (typeof schema.$id === 'string' && /^#?$|^#\//.test(schema.$id)) remove(schema, '$id');
  // A reference such as `file:b.json` is meant as the relative path `b.json`.
  if (typeof schema.$ref === 'string') schema.$ref = schema.$ref.replace(/^file:(?!\/)/, '');
}

/** Removes the keywords beside a `$ref`, which old drafts ignore but Ajv would apply. */
function dropSiblings(schema: Schema, warn: (warning: string) => void): void {
  const kept = ['$ref', '$id', 'definitions', 'default', 'examples', ...Object.keys(ANNOTATIONS)];
  const siblings = Object.keys(schema).filter((key) => !kept.includes(key));
  if (siblings.length > 0) warn(`its draft ignores the keywords beside a $ref: ${siblings.join(', ')}`);
  remove(schema, ...siblings);
}

/** Rewrites a schema in place, from the draft `from` to the draft `to`. */
export function translate(root: Schema, from: number, to: number, warn: (warning: string) => void): void {
  const ids = new Set<string>();
  for (const schema of schemasIn(root)) {
    if (typeof schema.$schema === 'string') remove(schema, '$schema');
    if (from < 6 && typeof schema.id === 'string') {
      // Old generators use the property's name as the `id`, even if it is not unique. Only its first use is kept.
      if (ids.size < ids.add(schema.id).size) schema.$id = schema.id;
      remove(schema, 'id');
    }
    tidy(schema);
    if (from < OLDEST_AJV_DRAFT && typeof schema.$ref === 'string') dropSiblings(schema, warn);
    // In draft 4 these are booleans. OpenAPI 3.0 uses that form too, without a `$schema`, so it is converted in any
    // draft.
    for (const [flag, limit] of [
      ['exclusiveMinimum', 'minimum'],
      ['exclusiveMaximum', 'maximum'],
    ] as const) {
      if (schema[flag] === true) move(schema, limit, flag);
      if (schema[flag] === false) remove(schema, flag);
    }
    for (const key of Object.keys(schema).filter((keyword) => (INTRODUCED_IN.get(keyword) ?? 0) > from)) {
      // Ajv already supports this keyword in draft 2019.
      if (key === '$dynamicRef' && from === 2019) continue;
      warn(`${key} is ignored, since its $schema names a draft before ${INTRODUCED_IN.get(key) ?? 0}`);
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
