import { LRUCache } from 'lru-cache';
import type { Client } from '../../api.js';
import { WaiterGroup } from '../../queue/queue.js';
import { describeClient } from '../../policy/placeholders.js';
import type { Reply } from '../webhook/reply.js';
import { type WebhookRequest, RequestTemplate } from '../webhook/request-template.js';
import { Webhook, type WebhookOptions } from '../webhook/webhook.js';
import { type AclHandler, aclHandler } from './acl-handler.js';
import type { Answer, Decision, ClientAcl } from '../../policy/acl.js';
import { APPROVED, type Ask, SessionAcl } from './session-acl.js';

const NAME = 'ACL webhook';
const PLACEHOLDERS = ['action', 'topic', 'qos', 'retain', 'access'];
/** EMQX 4's numbers for the actions. */
const ACCESS = { subscribe: { access: 1 }, publish: { access: 2 } };
const CACHE_LIMITS = { max: 100_000, maxSize: 16 * 1024 * 1024 };

const DECISIONS: Record<Reply['result'], Decision | undefined> = {
  allow: APPROVED,
  deny: { allow: false, rule: 'the ACL webhook answered deny' },
  ignore: undefined,
};

export interface WebhookAclOptions extends WebhookOptions {
  /** How long answers are kept, in milliseconds; by default, a minute. 0 keeps none. */
  readonly cacheTtl?: number | undefined;
}

/** Permissions that an HTTP back end decides about, with the requests and replies of EMQX 5's HTTP authorization. */
export function webhookAcl(options: WebhookAclOptions): AclHandler {
  const { cacheTtl: ttl = 60_000 } = options;
  const template = new RequestTemplate(NAME, options.url, options.body, PLACEHOLDERS);
  const webhook = new Webhook(NAME, 'acl-webhook', options);
  const cache =
    ttl === 0
      ? undefined
      : new LRUCache<string, Reply['result']>({
          ...CACHE_LIMITS,
          ttl,
          sizeCalculation: (_, key): number => key.length,
        });
  const inFlight = new Map<string, { waiters: WaiterGroup; answer: Answer }>();

  const request = async (
    key: string,
    question: WebhookRequest,
    waiters: WaiterGroup,
  ): Promise<Decision | undefined> => {
    try {
      const { result } = await webhook.ask(question, waiters);
      cache?.set(key, result);
      return DECISIONS[result];
    } finally {
      inFlight.delete(key);
    }
  };
  const answerTo = (client: Client, question: WebhookRequest | undefined): Answer => {
    if (!question) return { allow: false, rule: "it would change the path of the ACL webhook's URL" };
    const key = JSON.stringify(question);
    const known = cache?.get(key);
    if (known) return DECISIONS[known];
    const shared = inFlight.get(key);
    const waiters = (shared?.waiters ?? new WaiterGroup()).add(client);
    const answer = shared ? shared.answer : request(key, question, waiters);
    inFlight.set(key, { waiters, answer });
    return answer;
  };

  return aclHandler([
    {
      needsSubscriptions: true,
      forClient(client, _dialect, subscriptions): ClientAcl {
        const identity = describeClient(client);
        const ask: Ask = (action, topic, qos, retain) =>
          answerTo(
            client,
            template.fill(client, { ...identity, action, topic, qos, retain }, ACCESS[action]),
          );
        return new SessionAcl(client, ask, subscriptions, webhook);
      },
    },
  ]);
}
