import { type Agent, Agent as HttpAgent, type IncomingMessage, request as httpRequest } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { QueueName } from '../../queue/stats.js';
import { Queue, type Waiter } from '../../queue/queue.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { backEndTimeout } from '../../support/milliseconds.js';
import { currentValue, type Renewable } from '../../support/renewable.js';
import { Quota } from '../../support/quota.js';
import { FORM, readReply, type Reply, type ReplyFormat } from './reply.js';
import type { Fields, WebhookRequest } from './request-template.js';

/**
 * The share of the timeout that a request may spend in the queue. If it were sent later, it would load the back end
 * and then time out anyway.
 */
const MAX_QUEUE_SHARE = 0.75;

export interface WebhookOptions {
  /** Its path and query may hold EMQX's placeholders, such as `${clientid}`. */
  readonly url: string;
  /** The fields to send in place of the usual ones, with placeholders in their text. */
  readonly body?: Fields | undefined;
  /** For the webhook's own credentials, and its content type. A function is asked at each request. */
  readonly headers?: Renewable<Readonly<Record<string, string>>> | undefined;
  /** `emqx`, the default, reads the result from the body. With `status`, 2xx allows, and 401 and 403 deny. */
  readonly reply?: ReplyFormat | undefined;
  /** In milliseconds; by default, 4,000. Keep it under the proxy's hook timeout. */
  readonly timeout?: number | undefined;
  /** Warned of replies that suggest a wrong set-up. */
  readonly logger?: Logger | undefined;
}

function encode(fields: Fields, headers: Readonly<Record<string, string>>): string {
  const isForm = Object.entries(headers).some(
    ([name, value]) => /^content-type$/i.test(name) && FORM.test(value),
  );
  if (!isForm) return JSON.stringify(fields);
  const asText = (value: unknown): string => (typeof value === 'string' ? value : JSON.stringify(value));
  return String(
    new URLSearchParams(
      Object.entries(fields).map(([name, value]): [string, string] => [name, asText(value)]),
    ),
  );
}

const MAX_CONCURRENT = 64;
const MIN_CONCURRENT = 8;
/** In milliseconds. Many devices give up on their CONNECT not long after this. */
const SLOW_ANSWER = 2000;
const STEPS = { factorWhenSlow: 0.9, increaseWhenQuick: 0.25 };
/** An answer is not blamed on load unless it takes this many times as long as it does without load. */
const TOLERANCE = 1.25;

interface FinishedRequest {
  readonly milliseconds: number;
  readonly isAnswered: boolean;
  /** The requests that were in flight when it started or when it ended, whichever were more. */
  readonly atOnce: number;
  readonly areOthersWaiting: boolean;
}

/**
 * Adapts how many requests the back end gets at once. If load makes it slow, requests are queuing inside it, where
 * those of clients that have given up cannot be dropped. The limit then falls, so that they wait in the proxy's queue
 * instead.
 */
export class ConcurrencyLimit {
  limit = MAX_CONCURRENT;
  /** How long an answer takes without load: the last one that ran with few others, or any quicker one since. */
  private unloadedTime = 0;

  record({ milliseconds, isAnswered, atOnce, areOthersWaiting }: FinishedRequest): void {
    if (isAnswered && (atOnce <= MIN_CONCURRENT || milliseconds < this.unloadedTime))
      this.unloadedTime = milliseconds;
    const isSlow = milliseconds > Math.max(SLOW_ANSWER, TOLERANCE * this.unloadedTime);
    if (isSlow && areOthersWaiting) this.limit = Math.max(this.limit * STEPS.factorWhenSlow, MIN_CONCURRENT);
    if (!isSlow && isAnswered) this.limit = Math.min(this.limit + STEPS.increaseWhenQuick, MAX_CONCURRENT);
  }
}

/** The HTTP client for one webhook. It queues requests, applies the timeout, and reads the replies. */
export class Webhook {
  private readonly agent: Agent;
  private readonly timeout: number;
  private readonly warnings = new Quota(10, 10_000);
  private readonly queue: Queue;
  private readonly concurrency = new ConcurrencyLimit();

  constructor(
    private readonly name: string,
    queue: QueueName,
    private readonly options: WebhookOptions,
  ) {
    const isSecure = new URL(options.url).protocol === 'https:';
    this.agent = new (isSecure ? HttpsAgent : HttpAgent)({ keepAlive: true, maxSockets: MAX_CONCURRENT });
    this.queue = new Queue(queue, () => this.concurrency.limit);
    this.timeout = backEndTimeout(options.timeout);
  }

  /** Rejects if there is no usable reply. Its errors contain neither the URL nor the reply, which may hold secrets. */
  ask(webhookRequest: WebhookRequest, waiter: Waiter): Promise<Reply> {
    const dueAt = performance.now() + this.timeout;
    return this.queue.run(waiter, this.timeout * MAX_QUEUE_SHARE, () => this.send(webhookRequest, dueAt));
  }

  warn(fields: object, message: string): void {
    if (!this.warnings.allows()) return;
    this.options.logger?.warn({ ...fields, suppressed: this.warnings.takeSuppressed() }, message);
  }

  private async send(webhookRequest: WebhookRequest, dueAt: number): Promise<Reply> {
    const askedAt = performance.now();
    const openAtStart = this.queue.active;
    const deadline = new AbortController();
    const timer = setTimeout(deadline.abort.bind(deadline), Math.max(dueAt - askedAt, 0));
    try {
      const reply = await readReply(await this.post(webhookRequest, deadline.signal), this.options.reply);
      if (reply.isContradicted) {
        const reason = `the ${this.name} answered 2xx with a result that is not allow, but MPROXY_WEBHOOK_REPLY=status goes by the status alone`;
        this.warn({ reason }, 'webhook result ignored');
      }
      if (reply.unexpected)
        this.warn({ reason: `the ${this.name} answered ${reply.unexpected}` }, 'webhook gave no result');
      return reply;
    } catch (error) {
      const cause = deadline.signal.aborted ? `no answer within ${this.timeout} ms` : describeError(error);
      throw new Error(`the ${this.name} failed: ${cause}`, { cause: error });
    } finally {
      clearTimeout(timer);
      this.concurrency.record({
        milliseconds: performance.now() - askedAt,
        isAnswered: !deadline.signal.aborted,
        atOnce: Math.max(openAtStart, this.queue.active),
        areOthersWaiting: this.queue.length > 0,
      });
    }
  }

  private post(webhookRequest: WebhookRequest, signal: AbortSignal): Promise<IncomingMessage> {
    const { agent, options } = this;
    const own = currentValue(options.headers ?? {});
    const headers = { 'content-type': 'application/json', accept: 'application/json', ...own };
    return new Promise((resolve, reject) => {
      const request = httpRequest(webhookRequest.url, { method: 'POST', agent, headers, signal });
      let isAnswered = false;
      request.on('response', (response) => {
        isAnswered = true;
        resolve(response);
      });
      request.on('error', (error: NodeJS.ErrnoException) => {
        // The back end may close an idle keep-alive connection just as it is reused, so such a request is sent again.
        const isStale =
          !isAnswered && request.reusedSocket && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
        if (isStale) resolve(this.post(webhookRequest, signal));
        else reject(error);
      });
      request.end(encode(webhookRequest.fields, own));
    });
  }
}
