import { type Range, rangeOf, type Span } from '../../support/time-range.js';
import { ApiError } from './responses.js';

/** A request's query parameters. An empty value counts as absent, and an invalid one throws an ApiError. */
export class Query {
  /** Unknown parameters are refused, because a misspelt filter would otherwise match everything. */
  constructor(
    private readonly parameters: URLSearchParams,
    known: readonly string[],
  ) {
    for (const name of parameters.keys()) {
      if (!known.includes(name))
        throw new ApiError(400, `${name} is not a parameter here; expected ${known.join(', ') || 'none'}`);
      if (parameters.getAll(name).length > 1) throw new ApiError(400, `${name} is given more than once`);
    }
  }

  number(name: string, min: number, max = Number.MAX_SAFE_INTEGER): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max === Number.MAX_SAFE_INTEGER ? `from ${min}` : `from ${min} to ${max}`;
    throw new ApiError(400, `${name} must be a whole number ${range}`);
  }

  text(name: string): string | undefined {
    const text = this.parameters.get(name) ?? '';
    return text === '' ? undefined : text;
  }

  /** `from` and `until` as they were typed. `to` is another name for `until`. */
  get times(): Range<string> {
    const from = this.text('from');
    const until = this.text('until');
    const to = this.text('to');
    if (until !== undefined && to !== undefined) throw new ApiError(400, 'expected until or to, not both');
    return { from, until: until ?? to };
  }

  /** `from` and `until` in Unix milliseconds. A time with no zone is taken as local time. */
  range(now: number, capture?: Span): Range<number> {
    try {
      return rangeOf(this.times, now, capture);
    } catch (error) {
      throw error instanceof RangeError ? new ApiError(400, error.message) : error;
    }
  }

  /** A comma-separated list, each item of which must be in `allowed`. */
  choices(name: string, allowed: readonly string[]): string[] | undefined {
    const chosen = this.text(name)?.toLowerCase().split(',');
    if (chosen?.every((choice) => allowed.includes(choice)) ?? true) return chosen;
    throw new ApiError(400, `${name} must be one or more of ${allowed.join(', ')}`);
  }
}
