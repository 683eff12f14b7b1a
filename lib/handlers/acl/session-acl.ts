import { type Client, isValidFilter, type QoS, type Subscription, topicMatches } from '../../api.js';
import { logIdentity } from '../connection-log.js';
import type { Webhook } from '../webhook/webhook.js';
import { FilterList } from './filter-list.js';
import type { Answer, Decision, ClientAcl, Publication } from './source.js';

/** For each session. Beyond them, a delivery's filter has to be guessed. */
const FILTER_LIMITS = { count: 256, length: 1024 };
const MAX_GUESSED_DEPTH = 16;
const APPROVED: Decision = { allow: true, rule: 'the ACL webhook answered allow' };

export type Ask = (action: 'publish' | 'subscribe', topic: string, qos: QoS, retain: boolean) => Answer;

interface Filter {
  /** Tells a shared subscription from a plain one with the same filter. */
  readonly name: string;
  readonly filter: string;
  readonly qos: QoS;
}

export type SessionFilters = readonly Filter[];

interface SessionMemory {
  get(session: string): SessionFilters | undefined;
  set(session: string, filters: SessionFilters): unknown;
}

function filterOf({
  topic,
  qos,
  share,
}: Pick<Subscription, 'topic' | 'qos'> & { share?: string | undefined }): Filter {
  return { name: share === undefined ? topic : `${share}\0${topic}`, filter: topic, qos };
}

/** For `a/b`: `a/b/#`, `a/#` and `#`. */
function filtersAbove(topic: string): string[] {
  const levels = topic.split('/', MAX_GUESSED_DEPTH);
  const above = levels.map((_, index) => `${levels.slice(0, levels.length - index).join('/')}/#`);
  return topic.startsWith('$') ? above : [...above, '#'];
}

/**
 * Back ends judge subscriptions, and many know no topic but the very filters that they allow. So a delivery passes
 * if the webhook allows the subscription that brought it, which may be older than this connection.
 */
export class SessionAcl implements ClientAcl {
  readonly name = 'the ACL webhook';
  private readonly session: string;
  /** The filters that the session is known to have. Each connection asks about them again. */
  private filters: SessionFilters;
  /** Those that the webhook approved on this connection. */
  private approved: SessionFilters = [];
  private approvedList: FilterList<Filter> | undefined;
  private mayHaveOtherFilters: boolean;

  constructor(
    private readonly client: Client,
    private readonly ask: Ask,
    private readonly memory: SessionMemory,
    private readonly webhook: Pick<Webhook, 'warn'>,
  ) {
    this.session = `${client.assignedId ?? client.id}\0${client.username ?? ''}`;
    this.filters = (client.sessionPresent ? memory.get(this.session) : undefined) ?? [];
    this.mayHaveOtherFilters = client.sessionPresent;
  }

  publish({ topic, qos, retain }: Publication): Answer {
    return this.ask('publish', topic, qos, retain);
  }

  deliver({ topic, qos }: Publication): Answer {
    if ((this.approvedList ??= new FilterList(this.approved)).first(topic)) return APPROVED;
    const known = this.filters.filter(({ filter }) => topicMatches(filter, topic));
    const guesses = [topic, ...(this.mayHaveOtherFilters ? filtersAbove(topic) : [])];
    return this.tryInTurn(topic, [...known, ...guesses.map((guess) => filterOf({ topic: guess, qos }))]);
  }

  async subscribe(subscription: Subscription): Promise<Decision | undefined> {
    const filter = filterOf(subscription);
    // Noted at once, since under an audit, deliveries do not wait for this answer.
    this.remember(filter);
    const decision = await this.ask('subscribe', filter.filter, filter.qos, false);
    if (decision?.allow) this.approve(filter);
    else this.forget(filter);
    return decision;
  }

  unsubscribe(subscription: Subscription): void {
    this.forget(filterOf(subscription));
  }

  /** The first allow, or else the first denial. */
  private tryInTurn(topic: string, [candidate, ...rest]: Filter[], denial?: Decision): Answer {
    if (!candidate) {
      if (this.mayHaveOtherFilters) this.warnOfLoss(topic);
      return denial;
    }
    const next = (decision: Decision | undefined): Answer => {
      if (!decision?.allow) return this.tryInTurn(topic, rest, denial ?? decision);
      if (candidate.filter !== topic) this.approve(candidate);
      return decision;
    };
    const answer = this.ask('subscribe', candidate.filter, candidate.qos, false);
    return answer instanceof Promise ? answer.then(next) : next(answer);
  }

  private remember(filter: Filter): void {
    if (!isValidFilter(filter.filter)) return;
    const others = without(this.filters, filter);
    if (hasRoom(others, filter)) this.keep([...others, filter]);
    else this.mayHaveOtherFilters = true;
  }

  private approve(filter: Filter): void {
    const others = without(this.approved, filter);
    if (!hasRoom(others, filter) || !isValidFilter(filter.filter)) return;
    this.approved = [...others, filter];
    this.approvedList = undefined;
  }

  private forget(filter: Filter): void {
    this.keep(without(this.filters, filter));
    this.approved = without(this.approved, filter);
    this.approvedList = undefined;
  }

  private keep(filters: SessionFilters): void {
    this.memory.set(this.session, (this.filters = filters));
  }

  private warnOfLoss(topic: string): void {
    const reason =
      'the ACL webhook allows no filter that is known to cover it, but the session may have others';
    this.webhook.warn({ ...logIdentity(this.client), topic, reason }, 'delivery may be lost');
  }
}

function without(filters: SessionFilters, { name }: Filter): Filter[] {
  return filters.filter((other) => other.name !== name);
}

function hasRoom(others: SessionFilters, { name }: Filter): boolean {
  return others.length < FILTER_LIMITS.count && name.length <= FILTER_LIMITS.length;
}
