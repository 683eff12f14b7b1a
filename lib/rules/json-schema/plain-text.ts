// Decides whether a schema accepts a payload that is plain text and not JSON.
//
// Such a payload is validated as a string. But in JSON Schema, a schema such as `required: [t]` is true of every
// string, so any garbage would pass. Plain text is therefore valid only if the schema explicitly asks for a string.

import { isJsonObject } from '../../support/json.js';
import { type AnyAjv, compilePart, environmentAt, resolveUri, type SchemaEnv } from './ajv-internals.js';
import type { Schema } from './drafts.js';

const STRING_KEYWORDS = ['pattern', 'minLength', 'maxLength', 'format'];

export type TextTest = (text: string) => boolean;

function asksForString(schema: Schema): boolean {
  if (schema.type !== undefined) return [schema.type].flat().includes('string');
  const choices = [schema.const, schema.enum].flat();
  return choices.some((choice) => typeof choice === 'string') || STRING_KEYWORDS.some((key) => key in schema);
}

/**
 * Returns a test for text that has passed validation: does a part of the schema that it matches ask for a string?
 * Returns undefined if no part of the schema asks for one.
 */
export function textTestOf(ajv: AnyAjv, root: SchemaEnv): TextTest | undefined {
  const cache = new Map<Schema, TextTest | undefined>();
  const resolve = (base: string, address: unknown): string =>
    typeof address === 'string' ? resolveUri(ajv, base, address) : base;

  const partsOf = (schema: Schema, env: SchemaEnv, baseId: string): (TextTest | undefined)[] => {
    const inner = (part: unknown): TextTest | undefined =>
      isJsonObject(part) ? testOf(part, env, resolve(baseId, part.$id)) : undefined;
    const branch = (part: unknown): TextTest | undefined => {
      const test = inner(part);
      if (!test) return undefined;
      const fits = compilePart(ajv, part as Schema, env, baseId);
      return (text) => fits(text) && test(text);
    };
    const target = schema.$ref === undefined ? undefined : environmentAt(ajv, resolve(baseId, schema.$ref));
    return [
      target && isJsonObject(target.schema) ? testOf(target.schema, target, target.baseId) : undefined,
      ...[schema.allOf].flat().map(inner),
      ...[schema.anyOf, schema.oneOf, 'if' in schema ? [schema.if, schema.then, schema.else] : []]
        .flat()
        .map(branch),
    ];
  };

  const testOf = (schema: Schema, env: SchemaEnv, baseId: string): TextTest | undefined => {
    if (asksForString(schema)) return () => true;
    if (schema.type !== undefined || cache.has(schema)) return cache.get(schema);
    // This entry ends the recursion if the schema refers to itself.
    cache.set(schema, undefined);
    const tests = partsOf(schema, env, baseId).filter((test) => test !== undefined);
    if (tests.length > 0) cache.set(schema, (text) => tests.some((test) => test(text)));
    return cache.get(schema);
  };

  return testOf(root.schema as Schema, root, root.baseId);
}
