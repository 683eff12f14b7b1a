import type { IncomingMessage } from 'node:http';
import { isJsonObject, parseJson } from '../../support/json.js';

const MAX_REPLY_SIZE = 1024 * 1024;
/**
 * Like a 5xx, these mean "try again later". If they were read as "ignore", a valid message would be dropped and
 * acknowledged.
 */
const TRANSIENT_STATUSES = [408, 429];

export const FORM = /^application\/x-www-form-urlencoded\b/i;

export type ReplyFormat = 'emqx' | 'status';

export interface Reply {
  readonly result: 'allow' | 'deny' | 'ignore';
  /** Describes a reply that had no result, such as a status of 404. It is treated as `ignore`. */
  readonly unexpected?: string;
  /** The status allows, though the body has an EMQX result that does not. */
  readonly isContradicted?: boolean;
  readonly fields: Partial<Record<string, unknown>>;
}

export async function readBody(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_REPLY_SIZE) throw new Error('its reply is over 1 MiB');
    chunks.push(chunk);
  }
  return new TextDecoder().decode(Buffer.concat(chunks));
}

function parseFields(body: string, contentType = ''): Reply['fields'] | undefined {
  if (body === '' || FORM.test(contentType)) return Object.fromEntries(new URLSearchParams(body.trim()));
  const value = parseJson(body);
  return isJsonObject(value) ? value : undefined;
}

/**
 * Reads a reply whose status decides. Only `client_attrs` is taken from its body, because an endpoint that was not
 * written for a broker may well send a field such as `is_superuser` with another meaning.
 */
function statusReply(status: number, body: string, contentType: string | undefined): Reply {
  if (status === 401 || status === 403) return { result: 'deny', fields: {} };
  if (status < 200 || status >= 300) throw new Error(`it answered with status ${status}`);
  const fields = parseFields(body, contentType);
  const isContradicted = fields?.result === 'deny' || fields?.result === 'ignore';
  return { result: 'allow', isContradicted, fields: { client_attrs: fields?.client_attrs } };
}

/**
 * Reads a reply as EMQX 5 does, except that a failure of the back end throws, where EMQX would treat it as "ignore".
 */
function emqxReply(status: number, body: string, contentType: string | undefined): Reply {
  if (status >= 500 || TRANSIENT_STATUSES.includes(status))
    throw new Error(`it answered with status ${status}`);
  if (status === 204) return { result: 'allow', fields: {} };
  if (status !== 200) return { result: 'ignore', unexpected: String(status), fields: {} };

  const fields = parseFields(body, contentType);
  const result = fields?.result;
  if (fields && result === undefined) return { result: 'ignore', unexpected: '200 with no result', fields };
  if (fields && (result === 'allow' || result === 'deny' || result === 'ignore')) return { result, fields };
  throw new Error('its reply is not JSON or a form with a result of allow, deny or ignore');
}

/** Throws if the reply is neither an allow nor a denial, but a failure of the back end. */
export async function readReply(response: IncomingMessage, format: ReplyFormat = 'emqx'): Promise<Reply> {
  const read = format === 'status' ? statusReply : emqxReply;
  return read(response.statusCode ?? 500, await readBody(response), response.headers['content-type']);
}
