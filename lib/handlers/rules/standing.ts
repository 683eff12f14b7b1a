import { isDeepStrictEqual } from 'node:util';
import { type Client, type Message, type Subscription, topicMatches } from '../../api.js';
import { readName } from '../../names/reading.js';
import type { Enforcement } from '../audit.js';
import type { SessionMemory, Subscriptions } from '../subscriptions.js';
import { copyOf } from './edits.js';
import { Allowance, foresee, type Foreseen } from './foresight.js';
import type { Hearing, RuleSet } from './rule-set.js';

/** What is unsubscribed from in place of a filter that another of the device's subscriptions still needs. */
const NO_FILTER = 'mproxy/no-subscription';

export interface Subscribed extends Readonly<Subscription> {
  /** The broker's name for it. */
  readonly sent: string;
  /** The version of the file that gave that name. */
  readonly version: number;
}

/** What the broker is left with. Empty for what is denied. */
interface Form {
  readonly name?: string;
  readonly retain?: boolean;
  /** The other filters under which a shared subscription brings messages. */
  readonly alsoUnder?: readonly string[];
}

interface Outcome {
  readonly form: Form;
  readonly objection: string | undefined;
}

type Attempt = (set: RuleSet, hearing: Hearing) => Form;

/** Why a shared subscription must be refused, or else the other filters under which it brings the device messages. */
export function judgeShared(
  set: RuleSet,
  client: Client,
  asked: Subscription,
  sent: Subscription,
  allowance: Allowance,
): Foreseen {
  const { topic, share } = readName(set.dialect, 'subscribe', sent);
  if (share === undefined) return [];
  const foreseen = foresee(set, client, topic, allowance);
  if (typeof foreseen === 'string') return foreseen;
  const own = readName(set.dialect, 'subscribe', asked).topic;
  return foreseen.filter((filter) => !topicMatches(own, filter));
}

/** What one client has set up at the broker by way of the rules: its connection, its will and its subscriptions. */
export class Standing {
  /** As the client sent it. */
  will: Message | undefined;
  private recalled: Subscriptions<Subscribed> | undefined;
  private spent: Allowance | undefined;

  constructor(
    private readonly client: Client,
    /** The rules that it was last judged by. */
    private set: RuleSet,
    private readonly memory: SessionMemory<Subscribed>,
    private readonly enforcement: Enforcement,
  ) {}

  get allowance(): Allowance {
    return (this.spent ??= new Allowance()).renew();
  }

  private get subscriptions(): Subscriptions<Subscribed> {
    return (this.recalled ??= this.memory.recall(this.client));
  }

  /** A SUBSCRIBE replaces its like, so a filter keeps its name at the broker, whatever a condition says this time. */
  nameOf(asked: Subscription, version: number): string | undefined {
    const known = this.subscriptions.get(asked);
    return known?.version === version ? known.sent : undefined;
  }

  subscribed(subscription: Subscribed): void {
    this.subscriptions.add(subscription, subscription.sent);
    this.memory.keep(this.client, this.subscriptions);
  }

  /** Returns the filter that the broker is to drop. */
  unsubscribed(asked: Subscription): string {
    const { subscriptions } = this;
    const sent = subscriptions.get(asked)?.sent ?? this.likelyNameOf(asked);
    subscriptions.delete(asked);
    this.memory.keep(this.client, subscriptions);
    return subscriptions.all.some((other) => other.sent === sent && other.share === asked.share)
      ? NO_FILTER
      : sent;
  }

  /** Ends the connection if the new rules forbid what it has set up, or give that another name. It then sets it up anew. */
  review(next: RuleSet): void {
    const { client, will, set: former, enforcement } = this;
    this.set = next;
    const isWithdrawn = (action: string, what: string, attempt: Attempt): boolean => {
      const [before, after] = [this.outcomeOf(former, attempt), this.outcomeOf(next, attempt)];
      const { objection } = after;
      const isNewlyDenied = objection !== undefined && before.objection === undefined;
      if (!isNewlyDenied && isDeepStrictEqual(before.form, after.form)) return false;
      const denial = objection && `${what} is no longer allowed (${objection})`;
      const isUpheld = denial && enforcement.upholds(client, action, undefined, denial);
      // An audit waives the objection, but a rename still acts.
      const isRenamed = before.form.name !== after.form.name || before.form.retain !== after.form.retain;
      if (denial && !isUpheld && !isRenamed) return false;
      client.withdrawWill(isUpheld ? denial : `${what} has another name now`);
      return true;
    };

    if (will && isWithdrawn('will', 'its will', (set, hearing) => this.tryWill(will, set, hearing))) return;
    const objection = this.objectionToConnect(next);
    if (objection !== undefined && this.objectionToConnect(former) === undefined)
      enforcement.evict(client, `it may no longer connect (${objection})`);
    const { all, isComplete } = this.recalled ?? this.memory.recall(client);
    for (const asked of all) {
      const attempt: Attempt = (set, hearing) => this.trySubscription(asked, set, hearing);
      if (isWithdrawn('subscribe', `its subscription to ${asked.topic}`, attempt)) return;
    }
    if (!isComplete && this.subscriptionRules(former) !== this.subscriptionRules(next))
      client.withdrawWill('the rules for its subscriptions have changed');
  }

  /** For a session whose SUBSCRIBE was not seen here. An UNSUBSCRIBE has no QoS, so each is tried. */
  private likelyNameOf(asked: Subscription): string {
    const names = ([0, 1, 2] as const).map((qos) => {
      const subscription = { ...asked, qos };
      this.set.run('subscribe', this.client, subscription, {
        applies: () => undefined,
        upholds: () => false,
      });
      return subscription.topic;
    });
    return names.find((name) => name !== asked.topic) ?? asked.topic;
  }

  private outcomeOf(set: RuleSet, attempt: Attempt): Outcome {
    let objection: string | undefined;
    const form = attempt(set, {
      applies: () => undefined,
      upholds: (client, _action, _topic, reason) => {
        objection ??= reason;
        return !this.enforcement.isAudited(client);
      },
    });
    return { form, objection };
  }

  private objectionToConnect(set: RuleSet): string | undefined {
    return this.outcomeOf(set, (_set, hearing) => {
      set.connect(this.client, undefined, hearing);
      return {};
    }).objection;
  }

  private tryWill(will: Message, set: RuleSet, hearing: Hearing): Form {
    const copy = copyOf(will);
    return set.run('publish', this.client, copy, hearing) ? {} : { name: copy.topic, retain: copy.retain };
  }

  private trySubscription(asked: Subscription, set: RuleSet, hearing: Hearing): Form {
    const copy = { ...asked };
    if (set.run('subscribe', this.client, copy, hearing)) return {};
    const shared = judgeShared(set, this.client, asked, copy, new Allowance());
    if (typeof shared !== 'string') return { name: copy.topic, alsoUnder: shared };
    return hearing.upholds(this.client, 'subscribe', asked.topic, shared)
      ? {}
      : { name: copy.topic, alsoUnder: [] };
  }

  /** For a client with more subscriptions than are kept. Under an audit, only renames act on them. */
  private subscriptionRules({ rules }: RuleSet): string {
    const isAudited = this.enforcement.isAudited(this.client);
    return rules
      .filter(({ rename }) => !isAudited || rename)
      .filter(
        ({ on, back, isFor }) =>
          (back ?? on.some((event) => event === 'subscribe' || event === 'deliver')) && isFor(this.client),
      )
      .map(({ text }) => text)
      .join();
  }
}
