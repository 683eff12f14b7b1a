import type { Client, Gate, Handler, Message, Subscription, Verdict } from '../../api.js';
import type { Use } from '../../names/dialects.js';
import { dialectOf, type Named, readName } from '../../names/reading.js';
import type { Enforcement } from '../audit.js';
import { Reviews } from '../reviews.js';
import { Subscriptions } from '../subscriptions.js';
import { tracerOf } from '../trace.js';
import {
  type Decided,
  Permissions,
  type Question,
  QUESTIONS,
  snapshot,
  type Subject,
} from './permissions.js';
import type { AclSource, Decision } from './source.js';

const GUARDS = Symbol.for('mproxy.guards');
const NO_GUARDS: readonly Guard[] = [];

type AclGates = Required<
  Pick<Handler, 'authPublish' | 'authDeliver' | 'authSubscribe' | 'authUnsubscribe' | 'needsPayload'>
>;
type Judge = () => Decided | undefined;

/** What was allowed, and would go on unjudged after a reload. A plain subscription does not: its deliveries are judged. */
interface Held {
  readonly will: Judge[];
  /** As the device asked for each, and so as it will end it, with a judge for each name that it goes by. */
  readonly shared: Subscriptions<Named & { readonly judges: Map<string, Judge> }>;
}

/** The ACLs that have seen the client's CONNECT so far. */
export function guardsOf(client: Client): readonly Guard[] {
  return (client.state[GUARDS] as readonly Guard[] | undefined) ?? NO_GUARDS;
}

/** Enforces some sources' permissions: at its own gates, and for the rules, on the names that they make. */
export class Guard {
  readonly gates: AclGates = {
    needsPayload: false,
    authPublish: (client, message) =>
      message.will ? this.gateWill(client, message) : this.gate(client, QUESTIONS.publish, message),
    authDeliver: (client, message) => this.gate(client, QUESTIONS.deliver, message),
    authSubscribe: (client, subscription) => this.gateSubscription(client, subscription),
    authUnsubscribe: (client, subscription) => {
      this.permissionsOf(client)?.unsubscribe(subscription);
      this.held.get(client)?.shared.delete(subscription);
    },
  };
  /** Empty unless a source has a file. */
  readonly observers: Handler = {};
  private readonly key = Symbol('permissions');
  private readonly alone = [this];
  private readonly held = new WeakMap<Client, Held>();
  private readonly reviews: Reviews | undefined;

  constructor(
    readonly sources: readonly AclSource[],
    private readonly enforcement: Enforcement,
    private readonly applies: (client: Client) => boolean = () => true,
  ) {
    const files = sources.flatMap(({ file }) => file ?? []);
    if (files.length === 0) return;
    const reviews = (this.reviews = new Reviews());
    for (const file of files) file.onChange(reviews.reviewAll.bind(reviews));
    this.observers = {
      ...reviews.observers,
      denial: (client, { action }): void => {
        if (action === 'will') this.held.delete(client);
      },
    };
  }

  /** Call from `authConnect`. */
  watch(client: Client): void {
    const earlier = guardsOf(client);
    client.state[GUARDS] = earlier.length === 0 ? this.alone : [...earlier, this];
  }

  /** Why the subject may not go by this name at the broker, if an explicit deny says so. `asked` is the device's subscription. */
  objectionTo(
    client: Client,
    use: Use,
    subject: Subject & { readonly will?: boolean },
    asked?: Subscription,
  ): string | undefined {
    const permissions = subject.will ? this.newPermissions(client) : this.permissionsOf(client);
    const named = snapshot(subject);
    const judge = (): Decision | undefined => permissions?.explicitDenial(QUESTIONS[use], named);
    const denial = judge();
    if (!denial) {
      if (subject.will) this.holdWill(client, judge);
      else if (asked) this.holdShared(client, asked, named, judge);
      return undefined;
    }
    const reason = `${denial.rule}, as ${named.topic}`;
    return this.enforcement.upholds(client, subject.will ? 'will' : use, named.topic, reason)
      ? reason
      : undefined;
  }

  /** Why a shared subscription may not bring the device messages under this filter, if it may not. */
  objectionToShared(
    client: Client,
    subscription: Subscription,
    asked: Subscription,
  ): Promise<string | undefined> | undefined {
    const objectionIn = (verdict: Verdict): string | undefined => {
      if (typeof verdict !== 'object') return undefined;
      const reason = `${verdict.deny}, as ${subscription.topic}`;
      return this.enforcement.upholds(client, 'subscribe', subscription.topic, reason) ? reason : undefined;
    };
    const objection = Promise.resolve(this.gateSubscription(client, subscription, asked)).then(objectionIn);
    if (!this.enforcement.isAudited(client)) return objection;
    objection.catch(() => undefined);
    return undefined;
  }

  private gate(client: Client, question: Question, subject: Subject): Gate {
    return verdictOn(client, this.permissionsOf(client)?.decide(question, subject));
  }

  private gateWill(client: Client, message: Message): Gate {
    const [permissions, will] = [this.newPermissions(client), snapshot(message)];
    const judge: Judge = () => permissions?.decide(QUESTIONS.publish, will);
    this.reviews?.addOnceConnected(client, this.review.bind(this, client));
    return verdictOn(client, judge(), () => {
      this.holdWill(client, judge);
    });
  }

  private gateSubscription(client: Client, subscription: Subscription, asked?: Subscription): Gate {
    const named = snapshot(subscription);
    const judge: Judge = () => this.permissionsOf(client)?.decide(QUESTIONS.subscribe, named);
    return verdictOn(client, judge(), () => {
      this.holdShared(client, asked ?? named, named, judge);
    });
  }

  /** Made at the first question after the CONNACK, when the logins and the broker have said who the client is. */
  private permissionsOf(client: Client): Permissions | null {
    const known = client.state[this.key] as Permissions | null | undefined;
    return known === undefined ? (client.state[this.key] = this.newPermissions(client)) : known;
  }

  /** Null checks nothing. */
  private newPermissions(client: Client): Permissions | null {
    return this.applies(client) ? new Permissions(client, this.sources) : null;
  }

  private holdWill(client: Client, judge: Judge): void {
    if (this.reviews) this.heldBy(client).will.push(judge);
  }

  private holdShared(client: Client, asked: Named, named: Named, judge: Judge): void {
    if (!this.reviews || readName(dialectOf(client), 'subscribe', named).share === undefined) return;
    const { shared } = this.heldBy(client);
    const judges = shared.get(asked)?.judges ?? new Map<string, Judge>();
    shared.add({ topic: asked.topic, share: asked.share, judges: judges.set(named.topic, judge) });
    this.reviews.add(client, this.review.bind(this, client));
  }

  private heldBy(client: Client): Held {
    const held = this.held.get(client) ?? { will: [], shared: new Subscriptions() };
    this.held.set(client, held);
    return held;
  }

  private review(client: Client): void {
    const { will = [], shared } = this.held.get(client) ?? {};
    for (const judge of will) void this.withdrawUnless(client, 'will', 'its will', judge);
    for (const { topic, judges } of shared?.all ?? [])
      for (const judge of judges.values())
        void this.withdrawUnless(client, 'subscribe', `its shared subscription to ${topic}`, judge);
  }

  private async withdrawUnless(client: Client, action: string, what: string, judge: Judge): Promise<void> {
    try {
      const answer = judge();
      // At once where it can be: the same reload may be about to end the client's login, and so fire its will.
      const decision = answer instanceof Promise ? await answer : answer;
      if (decision?.allow !== false) return;
      const reason = `${what} is no longer allowed (${decision.rule})`;
      if (this.enforcement.upholds(client, action, undefined, reason)) client.withdrawWill(reason);
    } catch {
      // A back end that cannot answer has denied nothing.
    }
  }
}

function verdictOn(client: Client, decision: Decided | undefined, onAllow?: () => void): Gate {
  if (!decision) return undefined;
  if (decision instanceof Promise) return verdictLater(client, decision, onAllow);
  if (!decision.allow) return { deny: decision.rule };
  tracerOf(client)?.allowed?.(decision.rule);
  onAllow?.();
  return true;
}

async function verdictLater(
  client: Client,
  decision: Promise<Decision>,
  onAllow?: () => void,
): Promise<Verdict> {
  return verdictOn(client, await decision, onAllow);
}
