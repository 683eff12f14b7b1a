// Fetches an issuer's documents. It uses node:http, because the built-in fetch cannot be given a CA.

import { get as httpGet, type IncomingMessage } from 'node:http';
import { get as httpsGet } from 'node:https';
import { describeError } from '../../support/errors.js';
import { isJsonObject, parseJson } from '../../support/json.js';
import { readBody } from '../webhook/reply.js';

export interface FetchOptions {
  readonly signal: AbortSignal;
  /** PEM text, in place of Node's CAs. */
  readonly ca?: string | undefined;
  readonly bearerToken?: string;
  /** What to do about a server whose certificate has an unknown CA. */
  readonly caAdvice?: string;
  /** What to do about a status of 401 or 403. */
  readonly accessAdvice?: string;
}

const UNKNOWN_CA = /^UNABLE_TO_(?:GET_ISSUER|VERIFY_LEAF)|SELF_SIGNED/;

function get(url: URL, { signal, ca, bearerToken }: FetchOptions): Promise<IncomingMessage> {
  const headers = {
    accept: 'application/json, application/jwk-set+json',
    'user-agent': 'mproxy',
    // Requests are minutes apart, so an idle connection could only go stale.
    connection: 'close',
    ...(bearerToken !== undefined && { authorization: `Bearer ${bearerToken}` }),
  };
  return new Promise((resolve, reject) => {
    (url.protocol === 'https:' ? httpsGet : httpGet)(url, { signal, ca, headers }, resolve).on(
      'error',
      reject,
    );
  });
}

function withAdvice(problem: string, advice: string | false | undefined): string {
  return advice ? `${problem}; ${advice}` : problem;
}

async function readJson(response: IncomingMessage, options: FetchOptions): Promise<Record<string, unknown>> {
  const status = response.statusCode ?? 500;
  if (status !== 200) {
    response.destroy();
    const isDenied = status === 401 || status === 403;
    throw new Error(withAdvice(`it answered with status ${status}`, isDenied && options.accessAdvice));
  }
  const document = parseJson(await readBody(response));
  if (!isJsonObject(document)) throw new Error('its reply is not a JSON object');
  return document;
}

/** Gets a JSON object, and follows no redirect. An error names the URL without its query, which may hold a secret. */
export async function fetchJson(url: URL, options: FetchOptions): Promise<Record<string, unknown>> {
  try {
    return await readJson(await get(url, options), options);
  } catch (error) {
    const isUnknownCa = UNKNOWN_CA.test((error as NodeJS.ErrnoException).code ?? '');
    const problem = options.signal.aborted ? 'it did not answer in time' : describeError(error);
    const cause = withAdvice(problem, isUnknownCa && options.caAdvice);
    throw new Error(`${url.origin}${url.pathname}: ${cause}`, { cause: error });
  }
}
