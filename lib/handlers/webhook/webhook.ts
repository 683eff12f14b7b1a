import { type Agent, Agent as HttpAgent, type IncomingMessage, request as httpRequest } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { QueueName } from '../../queue/census.js';
import { Queue, type Waiter } from '../../queue/queue.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { backEndTimeout } from '../../support/milliseconds.js';
import { currentValue, type Renewable } from '../../support/renewable.js';
import { Quota } from '../../support/quota.js';
import { FORM, readReply, type Reply } from './reply.js';
import type { Fields, Question } from './request-template.js';

/** The part of the timeout that a question may wait for. A later one would load the back end, and be cut off. */
const WAITING_SHARE = 0.75;

export interface WebhookOptions {
  /** Its path and query may hold EMQX's placeholders, such as `${clientid}`. */
  readonly url: string;
  /** The fields to send in place of the usual ones, with placeholders in their text. */
  readonly body?: Fields | undefined;
  /** For the webhook's own credentials, and its content type. A function is asked at each request. */
  readonly headers?: Renewable<Readonly<Record<string, string>>> | undefined;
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

const MOST_AT_ONCE = 64;
const FEWEST_AT_ONCE = 8;
/** In milliseconds. Impatient devices wait little longer. */
const SLOW = 2000;
const STEPS = { keptAfterSlow: 0.9, wonByQuick: 0.25 };
/** How much longer than its own time an answer may take, and not be put down to a queue. */
const TOLERANCE = 1.25;

interface Exchange {
  readonly milliseconds: number;
  readonly isAnswered: boolean;
  /** The questions that were open at its start or at its end, whichever were more. */
  readonly atOnce: number;
  readonly doOthersWait: boolean;
}

/**
 * How many questions a back end gets at once. They may queue inside it too, where the oldest goes first and nobody is
 * dropped. So one that a crowd makes slow gets fewer, and the rest wait on our side.
 */
export class Concurrency {
  places = MOST_AT_ONCE;
  /** What an answer takes with no crowd: the last among few, or any quicker one since. */
  private ownTime = 0;

  note({ milliseconds, isAnswered, atOnce, doOthersWait }: Exchange): void {
    if (isAnswered && (atOnce <= FEWEST_AT_ONCE || milliseconds < this.ownTime)) this.ownTime = milliseconds;
    const isSlow = milliseconds > Math.max(SLOW, TOLERANCE * this.ownTime);
    if (isSlow && doOthersWait) this.places = Math.max(this.places * STEPS.keptAfterSlow, FEWEST_AT_ONCE);
    if (!isSlow && isAnswered) this.places = Math.min(this.places + STEPS.wonByQuick, MOST_AT_ONCE);
  }
}

/** A back end that answers as EMQX 5's do. */
export class Webhook {
  private readonly agent: Agent;
  private readonly timeout: number;
  private readonly warnings = new Quota(10, 10_000);
  private readonly queue: Queue;
  private readonly concurrency = new Concurrency();

  constructor(
    private readonly name: string,
    queue: QueueName,
    private readonly options: WebhookOptions,
  ) {
    const isSecure = new URL(options.url).protocol === 'https:';
    this.agent = new (isSecure ? HttpsAgent : HttpAgent)({ keepAlive: true, maxSockets: MOST_AT_ONCE });
    this.queue = new Queue(queue, () => this.concurrency.places);
    this.timeout = backEndTimeout(options.timeout);
  }

  /** Rejects unless there is a clear answer. Its errors hold neither the URL nor any of the reply. */
  ask(question: Question, asker: Waiter): Promise<Reply> {
    const dueAt = performance.now() + this.timeout;
    return this.queue.run(asker, this.timeout * WAITING_SHARE, () => this.exchange(question, dueAt));
  }

  warn(fields: object, message: string): void {
    if (!this.warnings.allows()) return;
    this.options.logger?.warn({ ...fields, suppressed: this.warnings.takeSuppressed() }, message);
  }

  private async exchange(question: Question, dueAt: number): Promise<Reply> {
    const [askedAt, openAtFirst] = [performance.now(), this.queue.served];
    const deadline = new AbortController();
    const timer = setTimeout(deadline.abort.bind(deadline), Math.max(dueAt - askedAt, 0));
    try {
      const reply = await readReply(await this.post(question, deadline.signal));
      if (reply.oddity)
        this.warn({ reason: `the ${this.name} answered ${reply.oddity}` }, 'webhook gave no result');
      return reply;
    } catch (error) {
      const cause = deadline.signal.aborted ? `no answer within ${this.timeout} ms` : describeError(error);
      throw new Error(`the ${this.name} failed: ${cause}`, { cause: error });
    } finally {
      clearTimeout(timer);
      this.concurrency.note({
        milliseconds: performance.now() - askedAt,
        isAnswered: !deadline.signal.aborted,
        atOnce: Math.max(openAtFirst, this.queue.served),
        doOthersWait: this.queue.length > 0,
      });
    }
  }

  private post(question: Question, signal: AbortSignal): Promise<IncomingMessage> {
    const { agent, options } = this;
    const own = currentValue(options.headers ?? {});
    const headers = { 'content-type': 'application/json', accept: 'application/json', ...own };
    return new Promise((resolve, reject) => {
      const request = httpRequest(question.url, { method: 'POST', agent, headers, signal });
      let isAnswered = false;
      request.on('response', (response) => {
        isAnswered = true;
        resolve(response);
      });
      request.on('error', (error: NodeJS.ErrnoException) => {
        // The back end may close an idle connection just as it is reused.
        const isStale =
          !isAnswered && request.reusedSocket && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
        if (isStale) resolve(this.post(question, signal));
        else reject(error);
      });
      request.end(encode(question.fields, own));
    });
  }
}
