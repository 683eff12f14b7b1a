import { createRequire } from 'node:module';
import { isValidFilter, type Subscription } from '../../api.js';
import { describeClient, type Reply, Webhook, type WebhookOptions } from '../webhook.js';
import { FilterList } from './filter-list.js';
import { aclHandler } from './first-acl.js';
import type { AclHandler, Answer, Decision, Judge, Publication } from './source.js';

const CACHE_LIMITS = { max: 100_000, maxSize: 16 * 1024 * 1024 };
/** For each client. Deliveries under further filters are asked about, which is slower but as safe. */
const APPROVED_LIMITS = { count: 256, length: 1024 };

const DECISIONS: Record<Reply['result'], Decision | undefined> = {
  allow: { allow: true, rule: 'the ACL webhook answered allow' },
  deny: { allow: false, rule: 'the ACL webhook answered deny' },
  ignore: undefined,
};

export interface WebhookAclOptions extends WebhookOptions {
  /** How long answers are kept, in milliseconds; by default, a minute. 0 keeps none. */
  readonly cacheTtl?: number | undefined;
}

/** Permissions judged by an HTTP back end, with EMQX 5's replies. */
export function webhookAcl(options: WebhookAclOptions): AclHandler {
  const { cacheTtl: ttl = 60_000 } = options;
  // Loaded here, so that the other built-in handlers do not pay for it.
  const { LRUCache } = createRequire(import.meta.url)('lru-cache') as typeof import('lru-cache');
  const webhook = new Webhook('ACL webhook', options);
  const cache =
    ttl === 0
      ? undefined
      : new LRUCache<string, Reply['result']>({
          ...CACHE_LIMITS,
          ttl,
          sizeCalculation: (_, key): number => key.length,
        });
  const inFlight = new Map<string, Answer>();

  const request = async (question: string): Promise<Decision | undefined> => {
    try {
      const { result } = await webhook.ask(question);
      cache?.set(question, result);
      return DECISIONS[result];
    } finally {
      inFlight.delete(question);
    }
  };
  const ask = (question: string): Answer => {
    const known = cache?.get(question);
    if (known) return DECISIONS[known];
    if (!inFlight.has(question)) inFlight.set(question, request(question));
    return inFlight.get(question);
  };
  return aclHandler([{ judgeFor: (client): Judge => new WebhookJudge(describeClient(client), ask) }]);
}

class WebhookJudge implements Judge {
  readonly name = 'the ACL webhook';
  /** The filters that the webhook itself approved on this connection. */
  private readonly approved = new Set<string>();
  private approvedList: FilterList<{ filter: string }> | undefined;

  constructor(
    private readonly identity: Record<string, string>,
    private readonly askWebhook: (question: string) => Answer,
  ) {}

  publish({ topic, qos, retain }: Publication): Answer {
    return this.ask('publish', topic, qos, retain);
  }

  deliver({ topic, qos }: Publication): Answer {
    this.approvedList ??= new FilterList([...this.approved].map((filter) => ({ filter })));
    // Anything else comes from a subscription that an earlier connection made, or that another source let through.
    return this.approvedList.first(topic) ? DECISIONS.allow : this.ask('subscribe', topic, qos, false);
  }

  async subscribe(subscription: Subscription): Promise<Decision | undefined> {
    const { topic, qos } = subscription;
    const decision = await this.ask('subscribe', topic, qos, false);
    this.unsubscribe(subscription);
    const hasRoom = this.approved.size < APPROVED_LIMITS.count && topic.length <= APPROVED_LIMITS.length;
    if (decision?.allow && hasRoom && isValidFilter(topic)) this.approved.add(topic);
    return decision;
  }

  unsubscribe({ topic }: Subscription): void {
    this.approved.delete(topic);
    this.approvedList = undefined;
  }

  private ask(action: string, topic: string, qos: number, retain: boolean): Answer {
    return this.askWebhook(JSON.stringify({ ...this.identity, action, topic, qos, retain }));
  }
}
