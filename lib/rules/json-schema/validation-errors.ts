// Turns Ajv's errors into one reason for a denial. With `anyOf`, `oneOf` or `if`, each branch gives an error, and the
// one reported is from the branch that came closest to matching.

import type { ErrorObject } from 'ajv';
import type { CostMeter } from '../../payload/cost-meter.js';
import { isJsonObject } from '../../support/json.js';

/** The most errors, or allowed values, that are considered. */
const MAX_CONSIDERED = 100;
const MAX_LENGTH = 200;
const ERROR_STEPS = 40;

type ValidationError = Pick<ErrorObject, 'keyword' | 'instancePath' | 'params' | 'message'>;

/** The allowed values, for an error from `const` or `enum`. */
function choicesOf({ keyword, params }: ValidationError): unknown[] | undefined {
  return keyword === 'const'
    ? [params.allowedValue]
    : keyword === 'enum'
      ? (params.allowedValues as unknown[])
      : undefined;
}

/** The expected types or values, for an error from `type`, `const` or `enum`. */
function expectedBy(failure: ValidationError): string[] | undefined {
  if (failure.keyword === 'type') return String(failure.params.type).split(',');
  return choicesOf(failure)
    ?.slice(0, MAX_CONSIDERED)
    .map((choice) => JSON.stringify(choice));
}

/**
 * A property with a single allowed value is a discriminator: it says which branch a payload is meant for. If the
 * payload has another value there, that replaces the branch's error, which would be beside the point.
 */
function byDiscriminator(error: ErrorObject, work: CostMeter): ValidationError {
  const { parentSchema, data, instancePath } = error;
  const properties: unknown = parentSchema?.properties;
  if (!isJsonObject(properties) || !isJsonObject(data)) return error;
  for (const [name, schema] of Object.entries(properties)) {
    work.spend(ERROR_STEPS);
    const [tag, ...others] = isJsonObject(schema) ? [schema.const ?? schema.enum].flat() : [];
    if (
      tag !== undefined &&
      !isJsonObject(tag) &&
      others.length === 0 &&
      Object.hasOwn(data, name) &&
      data[name] !== tag
    )
      return { keyword: 'const', instancePath: `${instancePath}/${name}`, params: { allowedValue: tag } };
  }
  return error;
}

/**
 * Scores an error: the deeper in the payload it is, the closer its branch came to matching. A wrong discriminator ranks
 * below other errors of the object that has it, except a wrong type.
 */
function closeness(failure: ValidationError, work: CostMeter): number {
  work.spend(ERROR_STEPS + failure.instancePath.length);
  const depth = failure.instancePath.split('/').length;
  if (choicesOf(failure)?.length === 1) return depth - 0.75;
  return failure.keyword === 'type' ? depth : depth + 0.5;
}

/** Whether the error only says that no branch matched. */
function isSummary({ keyword, params }: ErrorObject): boolean {
  return keyword === 'anyOf' || keyword === 'if' || (keyword === 'oneOf' && params.passingSchemas === null);
}

function closest(errors: readonly ErrorObject[], work: CostMeter): ValidationError | undefined {
  const causes = errors.slice(-MAX_CONSIDERED).filter((error) => !isSummary(error));
  const last = causes.at(-1);
  // Without a summary at the end, the last error is the cause, and those before it only show how it was found.
  if (causes.length < 2 || !errors.slice(-2).some(isSummary)) return last;
  const scored = causes
    .map((error) => byDiscriminator(error, work))
    .map((failure) => ({ failure, score: closeness(failure, work) }));
  const { failure: best } = scored.reduce((highest, next) => (next.score > highest.score ? next : highest));
  if (!expectedBy(best)) return best;
  const expected = scored.flatMap(({ failure }) =>
    failure.instancePath === best.instancePath ? (expectedBy(failure) ?? []) : [],
  );
  return { ...best, message: `must be ${[...new Set(expected)].join(' or ')}`.slice(0, MAX_LENGTH) };
}

export function describeValidationErrors(errors: readonly ErrorObject[], work: CostMeter): string {
  const { instancePath = '', params = {}, message = 'is invalid' } = closest(errors, work) ?? {};
  const extra: unknown = params.additionalProperty ?? params.unevaluatedProperty ?? params.propertyName;
  const field = `payload${instancePath}${typeof extra === 'string' ? `/${extra}` : ''}`.slice(0, MAX_LENGTH);
  return `${field.replaceAll('/', '.')} ${extra === undefined ? message : 'is not allowed'}`;
}

/**
 * Whether the schema accepts the value's type and rejected it for another reason, such as `maximum`. If so, the payload
 * is not validated again as text.
 */
export function failedAsOwnType(value: unknown, errors: readonly ErrorObject[]): boolean {
  return errors.some((error) => {
    if (error.keyword === 'type') return typeof value === 'number' && expectedBy(error)?.includes('integer');
    return choicesOf(error)?.some((choice) => typeof choice === typeof value) ?? !isSummary(error);
  });
}
