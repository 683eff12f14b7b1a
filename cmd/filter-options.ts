/** The options that choose packets, wherever a command takes any. */
export const FILTER_OPTIONS = {
  client: { type: 'string' },
  topic: { type: 'string' },
  type: { type: 'string' },
  outcome: { type: 'string' },
  search: { type: 'string' },
  from: { type: 'string' },
  until: { type: 'string' },
} as const;

/** Those options as the API's parameters. */
export function filterQuery(values: Partial<Record<keyof typeof FILTER_OPTIONS, string>>): URLSearchParams {
  const names = Object.keys(FILTER_OPTIONS) as (keyof typeof FILTER_OPTIONS)[];
  return new URLSearchParams(
    names.flatMap((name): [string, string][] =>
      values[name] === undefined ? [] : [[name === 'search' ? 'q' : name, values[name]]],
    ),
  );
}
