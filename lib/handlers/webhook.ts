import { type Agent, Agent as HttpAgent, type IncomingMessage, request as httpRequest } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { Client } from '../api.js';
import { describeError } from '../support/errors.js';
import { commonName } from './certificate-names.js';

const MAX_REPLY_SIZE = 1024 * 1024;
const MAX_SOCKETS = 64;
/** Like a 5xx, these say "not now". Taken as "ignore", they would drop and acknowledge a good message. */
const TRANSIENT_STATUSES = [408, 429];

export interface WebhookOptions {
  readonly url: string;
  /** For the webhook's own credentials. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
  /** In milliseconds; by default, 4,000. Keep it under the proxy's hook timeout. */
  readonly timeout?: number | undefined;
}

export const STATUS = Symbol('status');

export interface Reply {
  readonly result: 'allow' | 'deny' | 'ignore';
  /** Set if the status alone was the answer. */
  readonly [STATUS]?: number;
  readonly [field: string]: unknown;
}

/** What both webhooks are told of a client. */
export function describeClient({ id, username, address, certificate }: Client): Record<string, string> {
  const name = certificate && commonName(certificate);
  return { clientid: id, username: username ?? '', peerhost: address, cert_common_name: name ?? '' };
}

/** A back end that answers as EMQX 5's do. */
export class Webhook {
  private readonly agent: Agent;
  private readonly timeout: number;

  constructor(
    private readonly name: string,
    private readonly options: WebhookOptions,
  ) {
    const isSecure = new URL(options.url).protocol === 'https:';
    this.agent = new (isSecure ? HttpsAgent : HttpAgent)({ keepAlive: true, maxSockets: MAX_SOCKETS });
    this.timeout = options.timeout ?? 4000;
  }

  /** Rejects unless there is a clear answer. Its errors hold neither the URL nor any of the reply. */
  async ask(json: string): Promise<Reply> {
    const deadline = new AbortController();
    const timer = setTimeout(deadline.abort.bind(deadline), this.timeout);
    try {
      return await readReply(await this.post(json, deadline.signal));
    } catch (error) {
      const cause = deadline.signal.aborted ? `no answer within ${this.timeout} ms` : describeError(error);
      throw new Error(`the ${this.name} failed: ${cause}`, { cause: error });
    } finally {
      clearTimeout(timer);
    }
  }

  private post(json: string, signal: AbortSignal): Promise<IncomingMessage> {
    const { agent, options } = this;
    const headers = { 'content-type': 'application/json', accept: 'application/json', ...options.headers };
    return new Promise((resolve, reject) => {
      const request = httpRequest(options.url, { method: 'POST', agent, headers, signal });
      let isAnswered = false;
      request.on('response', (response) => {
        isAnswered = true;
        resolve(response);
      });
      request.on('error', (error: NodeJS.ErrnoException) => {
        // The back end may close an idle connection just as it is reused.
        const isStale =
          !isAnswered && request.reusedSocket && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
        if (isStale) resolve(this.post(json, signal));
        else reject(error);
      });
      request.end(json);
    });
  }
}

async function readReply(response: IncomingMessage): Promise<Reply> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_REPLY_SIZE) throw new Error('its reply is over 1 MiB');
    chunks.push(chunk);
  }

  const status = response.statusCode ?? 500;
  if (status >= 500 || TRANSIENT_STATUSES.includes(status))
    throw new Error(`it answered with status ${status}`);
  if (status !== 200) return { result: status === 204 ? 'allow' : 'ignore', [STATUS]: status };
  const reply = parseObject(new TextDecoder().decode(Buffer.concat(chunks)));
  if (reply?.result === 'allow' || reply?.result === 'deny' || reply?.result === 'ignore')
    return reply as Reply;
  throw new Error('its reply is not JSON with a result of allow, deny or ignore');
}

function parseObject(json: string): Partial<Record<string, unknown>> | null {
  try {
    return JSON.parse(json) as Record<string, unknown> | null;
  } catch {
    return null;
  }
}
