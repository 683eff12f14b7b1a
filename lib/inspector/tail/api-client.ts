// The HTTP client with which commands such as `mproxy tail` call a running inspector.

import { once } from 'node:events';
import { type IncomingMessage, request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { createParser } from 'eventsource-parser';
import { describeError } from '../../support/errors.js';
import type { Forgotten, Lost, PacketSummary } from '../schema.js';

/** In milliseconds. It is three times the interval of the inspector's heartbeat. */
const SILENCE_TIMEOUT = 45_000;
const MAX_EVENT_CHARACTERS = 4 * 1024 * 1024;
const EVENT_NAMES = ['packet', 'lost', 'forgotten', 'end'];

async function errorMessageOf(response: IncomingMessage): Promise<string> {
  const unexpected = `it answered ${response.statusCode ?? 0}, and does not look like an inspector`;
  try {
    // An error body is short enough to arrive in one chunk.
    const first = await response[Symbol.asyncIterator]().next();
    const { error } = JSON.parse(String(first.value)) as { error?: unknown };
    return typeof error === 'string' ? error : unexpected;
  } catch {
    return unexpected;
  } finally {
    response.destroy();
  }
}

/**
 * Sends a request, and resolves to a 200 response of content type `type`. Otherwise it throws "cannot <verb> <origin>:
 * …".
 */
export async function requestApi(
  url: URL,
  token: string | undefined,
  type: string,
  verb: string,
  { method = 'GET', timeout = SILENCE_TIMEOUT } = {},
): Promise<IncomingMessage> {
  const headers = token === undefined ? {} : { authorization: `Bearer ${token}` };
  try {
    const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
      method,
      headers,
      timeout,
    }).end();
    request.on('timeout', () => request.destroy(new Error('it does not answer')));
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    // From here on a socket error also ends the response, which is where the caller sees it.
    request.on('error', () => undefined);
    response.setEncoding('utf8');
    if (response.statusCode === 200 && response.headers['content-type']?.startsWith(type)) return response;
    throw new Error(await errorMessageOf(response));
  } catch (error) {
    throw new Error(`cannot ${verb} ${url.origin}: ${describeError(error)}`, { cause: error });
  }
}

export type StreamEvent =
  | { readonly name: 'packet'; readonly data: PacketSummary }
  | { readonly name: 'lost'; readonly data: Lost }
  | { readonly name: 'forgotten'; readonly data: Forgotten }
  | { readonly name: 'end' };

/** The stream's events, in the batches in which they arrive. */
export async function* readEvents(stream: AsyncIterable<string>): AsyncGenerator<StreamEvent[]> {
  const batch: StreamEvent[] = [];
  const parser = createParser({
    maxBufferSize: MAX_EVENT_CHARACTERS,
    onEvent({ event: name = '', data }): void {
      if (EVENT_NAMES.includes(name)) batch.push({ name, data: JSON.parse(data) as unknown } as StreamEvent);
    },
  });
  for await (const text of stream) {
    parser.feed(text);
    yield batch.splice(0);
  }
}
