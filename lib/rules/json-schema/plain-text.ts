// To JSON Schema, `required: [t]` holds for any string. So a payload's bare text must be asked for, and not only let by.

import { isJsonObject } from '../../support/json.js';
import { type AnyAjv, compilePart, environmentAt, resolveUri, type SchemaEnv } from './ajv-internals.js';
import type { Schema } from './drafts.js';

const OF_STRINGS = ['pattern', 'minLength', 'maxLength', 'format'];

export type TextTest = (text: string) => boolean;

function namesString(schema: Schema): boolean {
  if (schema.type !== undefined) return [schema.type].flat().includes('string');
  const choices = [schema.const, schema.enum].flat();
  return choices.some((choice) => typeof choice === 'string') || OF_STRINGS.some((key) => key in schema);
}

/** For a text that fits the schema, whether a part that it fits asks for a string. Undefined if no part does. */
export function textTestOf(ajv: AnyAjv, root: SchemaEnv): TextTest | undefined {
  const known = new Map<Schema, TextTest | undefined>();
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
    if (namesString(schema)) return () => true;
    if (schema.type !== undefined || known.has(schema)) return known.get(schema);
    known.set(schema, undefined);
    const tests = partsOf(schema, env, baseId).filter((test) => test !== undefined);
    if (tests.length > 0) known.set(schema, (text) => tests.some((test) => test(text)));
    return known.get(schema);
  };

  return testOf(root.schema as Schema, root, root.baseId);
}
