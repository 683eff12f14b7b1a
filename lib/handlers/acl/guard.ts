import type { Client, Gate, Handler, Message, Subscription, Verdict } from '../../api.js';
import { type MessageStream, streamOf } from '../../hooks/built-in-access.js';
import type { Use } from '../../names/dialects.js';
import { dialectOf, readName } from '../../names/broker-name.js';
import { CheckState, identityOf, policyOf } from '../../policy/client-state.js';
import type { Enforcement } from '../../policy/enforcement.js';
import type { Watched } from '../../support/reloading.js';
import { Recheck } from '../../policy/recheck.js';
import { Rechecker } from '../../policy/rechecker.js';
import { Subscriptions, TOO_MANY_SUBSCRIPTIONS } from '../../policy/subscriptions/subscriptions.js';
import type { Row } from '../../policy/subscriptions/table.js';
import { type Decided, Permissions, type Question, QUESTIONS, snapshot } from './permissions.js';
import type { AclCheck, AclSource, Decision, Subject } from '../../policy/acl.js';

type AclGates = Required<
  Pick<Handler, 'authPublish' | 'authDeliver' | 'authSubscribe' | 'authUnsubscribe' | 'needsPayload'>
>;

function isShared(client: Client, subscription: Subscription): boolean {
  return readName(dialectOf(client), 'subscribe', subscription).share !== undefined;
}

/** Enforces the permissions of some ACL sources: at its own gates, after a reload, and on the names that rules give. */
export class Guard implements AclCheck {
  readonly gates: AclGates = {
    needsPayload: false,
    authPublish: (client, message) =>
      message.will ? this.gateWill(client, message) : this.gateMessage(client, QUESTIONS.publish, message),
    authDeliver: (client, message) => this.gateMessage(client, QUESTIONS.deliver, message),
    authSubscribe: (client, subscription) => this.gateSubscription(client, subscription),
    authUnsubscribe: (client, subscription) => {
      this.subscriptions.remove(client, subscription);
    },
  };
  readonly observers: Handler = {
    connect: (client) => {
      this.subscriptions.attach(client).recall();
      if (!this.rechecker.mayChange(client)) return;
      this.recheckSubscriptions(new Recheck(client, true));
      this.rechecker.connected(client);
    },
    disconnect: (client) => {
      this.subscriptions.attach(client).release();
      this.rechecker.disconnected(client);
    },
    denial: (client, { action }) => {
      if (action === 'will') this.wills.delete(client);
    },
  };
  readonly files: readonly Watched[];
  /** Null for a client that this guard does not apply to. */
  private readonly permissions = new CheckState<Permissions | null>();
  private readonly alone = [this];
  private readonly subscriptions = new Subscriptions('acl');
  private readonly needsAllSubscriptions: boolean;
  private readonly rechecker: Rechecker;
  /** The wills that were allowed. */
  private readonly wills = new WeakMap<Client, Subject>();

  constructor(
    readonly sources: readonly AclSource[],
    private readonly enforcement: Enforcement,
    private readonly applies: (client: Client) => boolean = () => true,
  ) {
    this.files = sources.flatMap(({ file }) => file ?? []);
    this.needsAllSubscriptions = sources.some(({ needsSubscriptions }) => needsSubscriptions);
    this.rechecker = new Rechecker(this.files, (recheck) => {
      this.forgetFormerIdentity(recheck.client);
      this.recheckWill(recheck);
      this.recheckSubscriptions(recheck);
    });
  }

  /** Call from `authConnect`. */
  watch(client: Client): void {
    const policy = policyOf(client);
    policy.acls = policy.acls.length === 0 ? this.alone : [...policy.acls, this];
    if (this.sources.length > 0) this.subscriptions.attach(client);
    for (const { memberships } of this.sources)
      if (memberships) identityOf(client).addMemberships(memberships);
    if (this.rechecker.mayChange(client)) this.rechecker.watch(client);
  }

  /** The explicit deny that names the subject, if one does. */
  explicitDenial(
    client: Client,
    use: Use,
    subject: Subject & { readonly will?: boolean },
  ): Decision | undefined {
    const permissions = subject.will ? this.newPermissions(client) : this.permissionsOf(client);
    return permissions?.explicitDenial(QUESTIONS[use], subject);
  }

  objectionTo(client: Client, use: Use, subject: Subject & { readonly will?: boolean }): string | undefined {
    const denial = this.explicitDenial(client, use, subject);
    return this.objectionIn(client, subject.will ? 'will' : use, subject.topic, denial);
  }

  objectionToShared(
    client: Client,
    subscription: Subscription,
    row: Row,
  ): string | undefined | Promise<string | undefined> {
    if (this.needsAllSubscriptions && !this.subscriptions.addFilter(client, row, subscription.topic))
      return this.objectionIn(client, 'subscribe', subscription.topic, {
        allow: false,
        rule: TOO_MANY_SUBSCRIPTIONS.deny,
      });
    const decision = this.permissionsOf(client)?.decide(QUESTIONS.subscribe, subscription);
    const objectionIn = (decided: Decision | undefined): string | undefined =>
      this.objectionIn(client, 'subscribe', subscription.topic, decided);
    if (!(decision instanceof Promise)) return objectionIn(decision);
    const objection = decision.then(objectionIn);
    if (!this.enforcement.isAudited(client)) return objection;
    // An audit only logs the answer, so nothing waits for it.
    objection.catch(() => undefined);
    return undefined;
  }

  private objectionIn(
    client: Client,
    action: string,
    topic: string,
    decision: Decision | undefined,
  ): string | undefined {
    if (decision?.allow !== false) return undefined;
    const reason = `${decision.rule}, as ${topic}`;
    return this.enforcement.upholds(client, action, topic, reason) ? reason : undefined;
  }

  private gateMessage(client: Client, question: Question, message: Message): Gate {
    const stream = streamOf(message);
    if (stream && this.rechecker.mayChange(client)) this.watchStream(client, question, message, stream);
    return verdictOn(client, this.permissionsOf(client)?.decide(question, message));
  }

  private gateWill(client: Client, message: Message): Gate {
    const will = snapshot(message);
    const decision = this.newPermissions(client)?.decide(QUESTIONS.publish, will);
    if (!this.rechecker.mayChange(client)) return verdictOn(client, decision);
    this.rechecker.watch(client);
    return verdictOn(client, decision, () => this.wills.set(client, will));
  }

  /**
   * Files alone need to know only the shared subscriptions. A plain one needs no recheck after a reload, because each
   * of its deliveries is checked.
   */
  private gateSubscription(client: Client, subscription: Subscription): Gate {
    const permissions = this.permissionsOf(client);
    if (!permissions) return undefined;
    if (this.needsAllSubscriptions || (this.rechecker.mayChange(client) && isShared(client, subscription))) {
      const entry = {
        asked: { ...subscription },
        filter: readName(dialectOf(client), 'subscribe', subscription).topic,
        note: undefined,
        checkedAt: this.rechecker.versionFor(client),
      };
      if (!this.subscriptions.add(client, subscription, entry)) return TOO_MANY_SUBSCRIPTIONS;
    }
    // If the session kept a denied shared subscription, its group would lose every message sent to this member.
    if (isShared(client, subscription)) this.subscriptions.attach(client).removeIfDenied();
    return verdictOn(client, permissions.decide(QUESTIONS.subscribe, subscription));
  }

  /** Made at the first question after the CONNACK, when the logins and the broker have said who the client is. */
  private permissionsOf(client: Client): Permissions | null {
    const known = this.permissions.get(client);
    return known === undefined ? this.permissions.set(client, this.newPermissions(client)) : known;
  }

  private forgetFormerIdentity(client: Client): void {
    if (!this.permissions.get(client)?.isCurrentFor(client))
      this.permissions.set(client, this.newPermissions(client));
  }

  /** Null checks nothing. */
  private newPermissions(client: Client): Permissions | null {
    return this.applies(client) ? new Permissions(client, this.sources, this.subscriptions) : null;
  }

  private watchStream(client: Client, question: Question, message: Message, stream: MessageStream): void {
    const asChecked = snapshot(message);
    this.rechecker.watchStream(client, stream, (recheck) => {
      recheck.after(this.permissionsOf(client)?.decide(question, asChecked), (decision) => {
        const reason = this.revocation(
          client,
          question.use,
          `the message under way to ${asChecked.topic}`,
          decision,
        );
        if (reason !== undefined) recheck.abort(stream, reason);
      });
    });
  }

  private recheckWill(recheck: Recheck): void {
    const { client } = recheck;
    const will = this.wills.get(client);
    recheck.after(will && this.permissionsOf(client)?.decide(QUESTIONS.publish, will), (decision) => {
      const reason = this.revocation(client, 'will', 'its will', decision);
      if (reason !== undefined) recheck.reconnect(reason);
    });
  }

  private recheckSubscriptions(recheck: Recheck): void {
    const { client } = recheck;
    this.subscriptions.recheck(recheck, this.rechecker.versionFor(client), ({ asked }) => {
      if (!isShared(client, asked)) return undefined;
      const revocationIn = (decision: Decision | undefined): string | undefined =>
        this.revocation(client, 'subscribe', `its shared subscription to ${asked.topic}`, decision);
      const decision = this.permissionsOf(client)?.decide(QUESTIONS.subscribe, asked);
      return decision instanceof Promise ? decision.then(revocationIn) : revocationIn(decision);
    });
  }

  /** Why something that was allowed must be ended now. Undefined if it is still allowed, or under an audit. */
  private revocation(
    client: Client,
    action: string,
    what: string,
    decision: Decision | undefined,
  ): string | undefined {
    if (decision?.allow !== false) return undefined;
    const reason = `${what} is no longer allowed (${decision.rule})`;
    return this.enforcement.upholds(client, action, undefined, reason) ? reason : undefined;
  }
}

function verdictOn(client: Client, decision: Decided | undefined, onAllow?: () => void): Gate {
  if (decision instanceof Promise) return verdictLater(client, decision, onAllow);
  if (decision?.allow === false)
    return { deny: decision.rule, kind: decision.isDefault ? 'no-grant' : undefined };
  if (decision) policyOf(client).tracer?.allowed?.(decision.rule);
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
