// Why a payload does not fit. Where a schema has branches each gives an error, and that of the closest is told.

import type { ErrorObject } from 'ajv';
import type { Work } from '../../payload/work.js';
import { isJsonObject } from '../../support/json.js';

const [MAX_WEIGHED, MAX_LENGTH] = [100, 200];
const ERROR_STEPS = 40;

type Misfit = Pick<ErrorObject, 'keyword' | 'instancePath' | 'params' | 'message'>;

/** The values of a keyword that lists them. */
function choicesOf({ keyword, params }: Misfit): unknown[] | undefined {
  return keyword === 'const'
    ? [params.allowedValue]
    : keyword === 'enum'
      ? (params.allowedValues as unknown[])
      : undefined;
}

/** What the value should have been, if it is of the wrong kind altogether. */
function wantedBy(misfit: Misfit): string[] | undefined {
  if (misfit.keyword === 'type') return String(misfit.params.type).split(',');
  return choicesOf(misfit)
    ?.slice(0, MAX_WEIGHED)
    .map((choice) => JSON.stringify(choice));
}

/** A field with one possible value tells whose branch it is. If that is wrong, what else the branch lacks is beside the point. */
function byTag(error: ErrorObject, work: Work): Misfit {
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

/** The deeper a branch came, the closer it is. A wrong tag counts against the object that has it. */
function closeness(misfit: Misfit, work: Work): number {
  work.spend(ERROR_STEPS + misfit.instancePath.length);
  const depth = misfit.instancePath.split('/').length;
  if (choicesOf(misfit)?.length === 1) return depth - 0.75;
  return misfit.keyword === 'type' ? depth : depth + 0.5;
}

function isSummary({ keyword, params }: ErrorObject): boolean {
  return keyword === 'anyOf' || keyword === 'if' || (keyword === 'oneOf' && params.passingSchemas === null);
}

function closest(errors: readonly ErrorObject[], work: Work): Misfit | undefined {
  const causes = errors.slice(-MAX_WEIGHED).filter((error) => !isSummary(error));
  const last = causes.at(-1);
  // What stands before one of these is only how it was found.
  if (causes.length < 2 || !errors.slice(-2).some(isSummary)) return last;
  const weighed = causes
    .map((error) => byTag(error, work))
    .map((misfit) => ({ misfit, score: closeness(misfit, work) }));
  const { misfit: best } = weighed.reduce((one, other) => (other.score > one.score ? other : one));
  if (!wantedBy(best)) return best;
  const wanted = weighed.flatMap(({ misfit }) =>
    misfit.instancePath === best.instancePath ? (wantedBy(misfit) ?? []) : [],
  );
  return { ...best, message: `must be ${[...new Set(wanted)].join(' or ')}`.slice(0, MAX_LENGTH) };
}

export function describeMisfit(errors: readonly ErrorObject[], work: Work): string {
  const { instancePath = '', params = {}, message = 'does not fit' } = closest(errors, work) ?? {};
  const extra: unknown = params.additionalProperty ?? params.unevaluatedProperty ?? params.propertyName;
  const field = `payload${instancePath}${typeof extra === 'string' ? `/${extra}` : ''}`.slice(0, MAX_LENGTH);
  return `${field.replaceAll('/', '.')} ${extra === undefined ? message : 'is not allowed'}`;
}

/** Whether the schema refused a value as one of its kind, and so has not asked for text in its place. */
export function wasJudgedAs(value: unknown, errors: readonly ErrorObject[]): boolean {
  return errors.some((error) => {
    if (error.keyword === 'type') return typeof value === 'number' && wantedBy(error)?.includes('integer');
    return choicesOf(error)?.some((choice) => typeof choice === typeof value) ?? !isSummary(error);
  });
}
