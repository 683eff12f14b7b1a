import type { Client, QoS, Subscription } from '../../api.js';
import { matchesName } from '../../names/filters.js';
import { logIdentity } from '../connection-log.js';
import { type Entry, isSubscribed, type SubscriptionLookup } from '../../policy/subscriptions/table.js';
import { mayHaveResumed } from '../../policy/subscriptions/tracker.js';
import type { Webhook } from '../webhook/webhook.js';
import type { Answer, ClientAcl, Decision, Publication } from '../../policy/acl.js';

/** How many of the session's filters the webhook is asked about for one delivery. */
const MAX_CANDIDATES = 64;
const GUESSES = { maxDepth: 16, maxKept: 64, maxKeptLength: 1024 };

export const APPROVED: Decision = { allow: true, rule: 'the ACL webhook answered allow' };

export type Ask = (action: 'publish' | 'subscribe', topic: string, qos: QoS, retain: boolean) => Answer;

/** A filter that may have brought a delivery. */
interface Candidate {
  readonly filter: string;
  readonly qos: QoS;
  /** Absent if the filter is a guess. */
  readonly entry?: Entry;
}

/** For `a/b`: `a/b/#`, `a/#` and `#`. */
function filtersAbove(topic: string): string[] {
  const levels = topic.replace(/(?:^|\/)[^/+#]*[+#].*/s, '').split('/', GUESSES.maxDepth);
  const above = levels.map((_, index) => `${levels.slice(0, levels.length - index).join('/')}/#`);
  return topic.startsWith('$') ? above : [...above, '#'];
}

/**
 * The ACL webhook's decisions about one connection. Many back ends know only the exact filters that they allow, and
 * nothing about topics. So a delivery is allowed if the webhook allows a subscription of the session that matches it.
 */
export class SessionAcl implements ClientAcl {
  readonly name = 'the ACL webhook';
  readonly isRemote = true;
  /** The subscriptions that the webhook has allowed on this connection. Each connection asks again. */
  private readonly approved = new WeakSet<Entry>();
  /** The same, for filters that are not in the table and were guessed. */
  private readonly approvedGuesses: string[] = [];

  constructor(
    private readonly client: Client,
    private readonly ask: Ask,
    private readonly subscriptions: SubscriptionLookup,
    private readonly webhook: Pick<Webhook, 'warn'>,
  ) {}

  private readonly isApproved = (entry: Entry): boolean => this.approved.has(entry) && isSubscribed(entry);

  publish({ topic, qos, retain }: Publication): Answer {
    return this.ask('publish', topic, qos, retain);
  }

  deliver({ topic, qos }: Publication): Answer {
    const { client, subscriptions } = this;
    if (subscriptions.find(client, topic, this.isApproved)) return APPROVED;
    if (this.approvedGuesses.some((filter) => matchesName(filter, topic))) return APPROVED;

    // Ended subscriptions count too, because the broker may still deliver what it had queued for them.
    const candidates: Candidate[] = [];
    subscriptions.find(
      client,
      topic,
      (entry) => candidates.push({ filter: entry.filter, qos: entry.asked.qos, entry }) >= MAX_CANDIDATES,
    );
    // As a filter, a topic with a wildcard in it would stand for other topics.
    if (!/[+#]/.test(topic)) candidates.push({ filter: topic, qos });
    if (mayHaveResumed(client)) for (const filter of filtersAbove(topic)) candidates.push({ filter, qos });
    return this.askInTurn(topic, candidates);
  }

  async subscribe({ topic, qos }: Subscription): Promise<Decision | undefined> {
    const entries = this.subscriptions.withFilter(this.client, topic);
    const decision = await this.ask('subscribe', topic, qos, false);
    for (const entry of entries) {
      if (decision?.allow) this.approved.add(entry);
      else this.approved.delete(entry);
    }
    return decision;
  }

  /** The first allow, or else the first denial. */
  private askInTurn(topic: string, [candidate, ...rest]: Candidate[], denial?: Decision): Answer {
    if (!candidate) {
      if (mayHaveResumed(this.client)) this.warnOfLoss(topic);
      return denial;
    }
    const next = (decision: Decision | undefined): Answer => {
      if (!decision?.allow) return this.askInTurn(topic, rest, denial ?? decision);
      this.approve(candidate, topic);
      return decision;
    };
    const answer = this.ask('subscribe', candidate.filter, candidate.qos, false);
    return answer instanceof Promise ? answer.then(next) : next(answer);
  }

  private approve({ filter, entry }: Candidate, topic: string): void {
    const { approvedGuesses } = this;
    if (entry) this.approved.add(entry);
    else if (
      filter !== topic &&
      filter.length <= GUESSES.maxKeptLength &&
      approvedGuesses.length < GUESSES.maxKept
    )
      approvedGuesses.push(filter);
  }

  private warnOfLoss(topic: string): void {
    const reason =
      'the ACL webhook allows no filter that is known to cover it, but the session may have others';
    this.webhook.warn({ ...logIdentity(this.client), topic, reason }, 'delivery may be lost');
  }
}
