// Calls `api/clients` on one or more inspectors, for `mproxy clients` and `mproxy kick`.

import { json } from 'node:stream/consumers';
import { requestApi } from '../lib/inspector/tail/api-client.js';
import { describeError } from '../lib/support/errors.js';
import { isJsonObject } from '../lib/support/json.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';
import { printNotice } from './output.js';

/**
 * For each method, the list in its answer and the milliseconds of silence to allow. One frozen process must not hold
 * back the others' answers for long, but a DELETE is answered only when all its connections have been closed.
 */
const METHODS = {
  GET: { list: 'clients', timeout: 10_000 },
  DELETE: { list: 'disconnected', timeout: 60_000 },
};

export interface ClientFlags {
  readonly client?: readonly string[] | undefined;
  readonly user?: readonly string[] | undefined;
  readonly url?: readonly string[] | undefined;
}

interface Answer<Item> {
  readonly items: readonly Item[];
  /** When the answer began, by `performance.now()`. */
  readonly receivedAt: number;
  /** The same moment in Unix milliseconds by the inspector's clock, rounded down to a second. NaN if it is unknown. */
  readonly serverTime: number;
}

export interface Inspector {
  /** Its host and port, and its path if it has one. */
  readonly name: string;
  call<Item>(method: keyof typeof METHODS): Promise<Answer<Item>>;
}

export function inspectorsOf({ client, user, url: urlFlags }: ClientFlags): Inspector[] {
  const query = new URLSearchParams();
  for (const [name, [value, ...others] = []] of Object.entries({ client, user })) {
    if (others.length > 0) throw new Error(`--${name} can be given only once; run the command for each name`);
    // The API ignores an empty filter, so an unset shell variable would select too many clients.
    if (value === '') throw new Error(`--${name} needs a value`);
    if (value !== undefined) query.set(name, value);
  }
  const settings = inspectorSettings();
  const bases = new Set((urlFlags ?? [undefined]).map((urlFlag) => inspectorUrl(urlFlag, settings)));
  return [...bases].map((base) => ({
    name: base.replace(/^\w+:\/\/|\/$/g, ''),
    async call<Item>(method: keyof typeof METHODS): Promise<Answer<Item>> {
      const url = new URL(`api/clients?${query.toString()}`, base);
      const { list, timeout } = METHODS[method];
      const options = { method, timeout };
      const response = await requestApi(url, settings.INSPECTOR_TOKEN, 'application/json', 'ask', options);
      const receivedAt = performance.now();
      const body = await json(response).catch((error: unknown) => {
        throw new Error(`the answer of ${url.origin} is incomplete: ${describeError(error)}`, {
          cause: error,
        });
      });
      const items = isJsonObject(body) ? body[list] : undefined;
      if (!Array.isArray(items)) throw new Error(`${url.origin} does not look like an inspector`);
      return { items: items as Item[], receivedAt, serverTime: Date.parse(response.headers.date ?? '') };
    },
  }));
}

/**
 * Runs `action` on all the inspectors at once, and passes what they returned to `report`. If some fail, the others
 * are still reported, and the failures and their `consequence` are printed last, where they are seen.
 */
export async function askEach<Item>(
  inspectors: readonly Inspector[],
  action: (inspector: Inspector) => Promise<readonly Item[]>,
  report: (items: Item[]) => Promise<void>,
  consequence: string,
): Promise<void> {
  const results = await Promise.allSettled(inspectors.map(action));
  const failures = results.flatMap((result) =>
    result.status === 'rejected' ? describeError(result.reason) : [],
  );
  if (failures.length < results.length)
    await report(results.flatMap((result) => (result.status === 'fulfilled' ? result.value : [])));
  if (failures.length === 0) return;
  for (const failure of failures) printNotice(failure);
  if (results.length > 1)
    printNotice(`${failures.length} of ${results.length} inspectors did not answer, so ${consequence}`);
  // Unlike an error, this lets a slow pipe take the rest of the output.
  process.exitCode = 1;
}
