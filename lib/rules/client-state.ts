import {
  type Client,
  type ConnectRequest,
  type Message,
  type Subscription,
  type Target,
  topicMatches,
  type Verdict,
} from '../api.js';
import type { MessageStream } from '../hooks/built-in-access.js';
import type { Use } from '../names/dialects.js';
import { type Named, readName } from '../names/broker-name.js';
import type { AclCheck, Subject } from '../policy/acl.js';
import { policyOf } from '../policy/client-state.js';
import type { Enforcement } from '../policy/enforcement.js';
import { rolesOf } from '../policy/identity.js';
import type { Recheck } from '../policy/recheck.js';
import type { Rechecker } from '../policy/rechecker.js';
import { type Subscriptions, TOO_MANY_SUBSCRIPTIONS } from '../policy/subscriptions/subscriptions.js';
import { type Entry, isActive, isSubscribed, type Row } from '../policy/subscriptions/table.js';
import { responseTopicOf } from '../packets/clients.js';
import { copyOf } from './engine/message-edits.js';
import { StepBudget, predictDeliveries, type Prediction, TOO_COSTLY } from './engine/shared-subscriptions.js';
import { mayNeedPayload } from './engine/payload-need.js';
import type { EvaluationListener, Refusal, RuleSet } from './engine/rule-set.js';

/**
 * An UNSUBSCRIBE is rewritten to this unused filter when another of the device's subscriptions has the same filter at
 * the broker. The broker then acknowledges it without removing anything.
 */
const NO_FILTER = 'mproxy/no-subscription';
const NO_PAYLOAD = Buffer.alloc(0);

/** Access to the latest version of the rules file. */
export interface CurrentRules {
  readonly version: number;
  readonly setFor: (client: Client) => RuleSet;
}

/** The filter that was sent to the broker for a subscription, and the version of the rules file that produced it. */
export interface SentName extends Named {
  readonly version: number;
}

/** State that is shared by all clients of one rules handler. */
export interface RulesContext {
  readonly currentRules: CurrentRules;
  /** Counts the matches of each rule, and applies audit mode. */
  readonly listener: EvaluationListener;
  readonly enforcement: Enforcement;
  readonly subscriptions: Subscriptions<SentName>;
  readonly rechecker: Rechecker;
}

/** The rules are tried on at most this many of the revoked subscriptions that match one message. */
const MAX_REVOKED_TRIED = 64;

/** The reason for a denial, or undefined if there is none. */
type Objection = string | undefined;

/** The outcome of a trial: running the rules on a copy, with no effect on the client or on the match counters. */
interface Trial<Result> {
  readonly objection: Objection;
  readonly result: Result;
}

/** What the rules' decisions about a client depend on, apart from its packets. */
interface Basis {
  readonly set: RuleSet;
  readonly client: Client;
}

function isSameName(first: Named, second: Named): boolean {
  return first.topic === second.topic && first.share === second.share;
}

/** A copy of a streamed message without its payload, which the rules can be tried on again. */
export function headOf({ topic, payloadSize, retain, qos, dup, properties }: Message): Message {
  return copyOf({ topic, payload: NO_PAYLOAD, payloadSize, retain, qos, dup, will: false, properties });
}

/** Runs the rules for one client, and keeps what a reload needs in order to check that client again. */
export class ClientRuleState {
  /** The will as the client sent it, before any rule changed it. */
  will: Message | undefined;
  /** The ACL handlers that run before the rules. They see topics under the device's names, before any rename. */
  readonly acls: readonly AclCheck[];
  /** The rules that the client was last checked against, and the identity that it had then. */
  private checkedSet: RuleSet;
  private checkedClaims: Client['claims'];
  private checkedRoles: readonly string[];
  private budget: StepBudget | undefined;

  constructor(
    private readonly client: Client,
    private readonly context: RulesContext,
  ) {
    this.acls = policyOf(client).acls;
    this.checkedSet = context.currentRules.setFor(client);
    this.checkedClaims = client.claims;
    this.checkedRoles = rolesOf(client);
  }

  private get set(): RuleSet {
    return this.context.currentRules.setFor(this.client);
  }

  private get current(): Basis {
    return { set: this.set, client: this.client };
  }

  // Packets

  /**
   * Applies the rules to a message. If they change its topic or a publish's retain flag, the ACLs' deny entries are
   * checked again, so that a rule cannot bypass them.
   */
  applyTo(
    use: 'publish' | 'deliver',
    message: Message,
    listener = this.context.listener,
  ): Refusal | undefined {
    const { topic, qos, retain } = message;
    const refusal = this.set.run(use, this.client, message, listener);
    if (refusal ?? (message.topic === topic && (use === 'deliver' || message.retain === retain)))
      return refusal;
    // The broker's name is the new topic for a publish, and the original topic for a delivery.
    const deny = this.objectionToBrokersName(use, use === 'publish' ? message : { topic, qos, retain });
    return deny === undefined ? undefined : { deny };
  }

  subscribe(subscription: Subscription): Verdict | Promise<Verdict> {
    const { client, set } = this;
    const { currentRules, listener, enforcement, subscriptions, rechecker } = this.context;
    const asked = { ...subscription };
    const refusal = set.run('subscribe', client, subscription, listener);
    const earlier = subscriptions.get(client, asked)?.note;
    const isShared = readName(set.dialect, 'subscribe', subscription).share !== undefined;
    // If this SUBSCRIBE is denied, a resumed session may still have the filter at the broker, so it is removed there. A
    // filter that is already in the table was allowed, perhaps at another QoS, and is left in place.
    if (!earlier && (refusal ?? isShared)) subscriptions.attach(client).removeIfDenied();
    if (refusal) return refusal;

    // A repeated SUBSCRIBE must replace the earlier one at the broker. So it keeps the earlier name, even if a rule's
    // condition gives a different result at this QoS. A name that came from a role or claim that is gone is not kept.
    if (
      earlier?.version === currentRules.version &&
      this.namesAtEachQos(asked).some((name) => isSameName(name, earlier))
    )
      Object.assign(subscription, { topic: earlier.topic, share: earlier.share });
    const denial = isSameName(subscription, asked)
      ? undefined
      : this.objectionToBrokersName('subscribe', subscription);
    if (denial !== undefined) return { deny: denial };
    const prediction = this.predictShared(asked, subscription, (this.budget ??= new StepBudget()).renew());
    if (typeof prediction === 'string' && enforcement.upholds(client, 'subscribe', asked.topic, prediction))
      return { deny: prediction };

    const entry = {
      asked,
      filter: readName(set.dialect, 'subscribe', subscription).topic,
      note: { topic: subscription.topic, share: subscription.share, version: currentRules.version },
      checkedAt: rechecker.versionFor(client),
    };
    const row = subscriptions.add(client, subscription, entry);
    if (!row) return TOO_MANY_SUBSCRIPTIONS;

    const objection =
      typeof prediction === 'string'
        ? undefined
        : this.objectionToDevicesNames(prediction, subscription, row);
    const verdictOn = (deny: Objection): Verdict => (deny === undefined ? undefined : { deny });
    return objection instanceof Promise ? objection.then(verdictOn) : verdictOn(objection);
  }

  /** Rewrites the filter of an UNSUBSCRIBE to the one that was sent to the broker in the SUBSCRIBE. */
  unsubscribe(subscription: Subscription): void {
    const { client } = this;
    const { subscriptions } = this.context;
    const sent =
      subscriptions.getUntilEnded(client, subscription)?.note ?? this.guessBrokerName(subscription);
    subscriptions.remove(client, subscription);
    const isStillNeeded = subscriptions
      .withFilter(client, readName(this.set.dialect, 'subscribe', sent).topic)
      .some(
        (other) =>
          isActive(other) && other.row.topicPrefix === client.topicPrefix && isSameName(other.note, sent),
      );
    Object.assign(subscription, { topic: isStillNeeded ? NO_FILTER : sent.topic, share: sent.share });
  }

  /** Refuses a message that the broker had queued for a revoked subscription, unless another one matches it too. */
  checkOrigin(message: Message): Refusal | undefined {
    const { client, set } = this;
    const { subscriptions, enforcement } = this.context;
    if (!subscriptions.attach(client).table?.hasEndedRows) return undefined;
    const { topic } = readName(set.dialect, 'deliver', message);
    const revoked: Subscription[] = [];
    subscriptions.find(
      client,
      topic,
      ({ row, asked }) => row.status === 'revoked' && revoked.push(asked) >= MAX_REVOKED_TRIED,
    );
    if (revoked.length === 0 || subscriptions.find(client, topic, isSubscribed)) return undefined;
    // An ACL may have revoked some of them, or a rule that has been removed since.
    const objection = revoked
      .map((asked) => this.trySubscription(asked, this.current).objection)
      .find((reason) => reason !== undefined);
    if (objection === undefined) return undefined;
    const deny = `it was sent for a subscription that is no longer allowed (${objection})`;
    return enforcement.upholds(client, 'deliver', message.topic, deny) ? { deny } : undefined;
  }

  /** Applies the two-way renames to a Response Topic, so that the reply reaches whoever asked for it. */
  renameResponseTopic(use: 'publish' | 'deliver', message: Message): void {
    const { client } = this;
    const { dialect, reverseRenames } = this.set;
    const sent = responseTopicOf(client, message);
    if (sent === undefined || /[+#]/.test(sent)) return;
    const topic = dialect.spell(sent, use);
    const renamed =
      use === 'publish'
        ? reverseRenames.apply(client, topic)
        : reverseRenames.undo(client, topic, () => undefined);
    if (renamed === undefined) return;
    // A filter that is wider than the rule's topic, such as `legacy/#`, is not renamed. A client that has only such a
    // filter would miss a reply on the new topic, so its Response Topic is left unchanged.
    const receives = (name: string): boolean =>
      this.context.subscriptions.find(client, name, isActive) !== undefined;
    if (use === 'publish' && receives(topic) && !receives(dialect.spell(renamed, 'deliver'))) return;
    message.properties.responseTopic = renamed;
  }

  // Reloads

  /**
   * After a reload or a renewed token, ends the connection if the rules now deny its CONNECT, or deny or rename its
   * will or a subscription.
   */
  recheck(recheck: Recheck): void {
    const previous = this.takePrevious();
    if (this.will) this.recheckWill(recheck, this.will, previous);
    this.recheckSubscriptions(recheck, previous);
    if (this.isCurrent(previous)) return;
    const after = this.tryConnect(this.current);
    if (after.objection !== undefined && this.tryConnect(previous).objection === undefined)
      recheck.evict(this.context.enforcement, `it may no longer connect (${after.objection})`);
    // A new `target` in the file moves nobody, but a client must not stay on the broker of a role that it has lost.
    else if (
      after.objection === undefined &&
      after.result !== this.tryConnect({ ...previous, set: this.set }).result
    )
      recheck.reconnect('its new roles or claims route it to another broker');
  }

  /** Returns what the client was last checked against, and records that it is being checked now. */
  private takePrevious(): Basis {
    const { client, checkedSet: set, checkedClaims: claims, checkedRoles: roles } = this;
    this.checkedSet = this.set;
    this.checkedClaims = client.claims;
    this.checkedRoles = rolesOf(client);
    const isSameIdentity = claims === this.checkedClaims && roles === this.checkedRoles;
    return {
      set,
      client: isSameIdentity ? client : { ...client, authMethod: client.authMethod, claims, roles },
    };
  }

  private isCurrent(basis: Basis | undefined): boolean {
    return basis?.set === this.set && basis.client === this.client;
  }

  /** Checks the subscriptions against the current rules. `previous` is absent for a session that has just resumed. */
  recheckSubscriptions(recheck: Recheck, previous?: Basis): void {
    const { subscriptions, rechecker } = this.context;
    let budget: StepBudget | undefined;
    subscriptions.recheck(recheck, rechecker.versionFor(this.client), (entry) =>
      this.recheckSubscription(recheck, entry, previous, (budget ??= new StepBudget())),
    );
  }

  /**
   * Checks a streamed message again after each reload, until all of it has been forwarded. `head` is the message before
   * the rules ran, and `forwardedAs` is the topic that they gave it.
   */
  watchStream(use: 'publish' | 'deliver', head: Message, forwardedAs: string, stream: MessageStream): void {
    const { client } = this;
    const { topic } = head;
    this.context.rechecker.watchStream(client, stream, (recheck) => {
      const copy = copyOf(head);
      const denial = mayNeedPayload(this.set, client, use, topic)
        ? 'a rule needs its payload, which has already been forwarded'
        : this.trial((listener) => this.applyTo(use, copy, listener)).objection;
      // Its topic has already been sent, and the ACLs may deny it under the old name or the new one.
      const objection = denial ?? (copy.topic === forwardedAs ? undefined : 'it has another name now');
      const reason = this.revocation(use, `the message under way to ${topic}`, objection);
      if (reason !== undefined) recheck.abort(stream, reason);
    });
  }

  private recheckWill(recheck: Recheck, will: Message, previous: Basis): void {
    const tryWill = ({ set, client }: Basis): Trial<Message> => {
      const copy = copyOf(will);
      return { ...this.trial((listener) => set.run('publish', client, copy, listener)), result: copy };
    };
    const differs = (first: Message, second: Message): boolean =>
      first.topic !== second.topic || first.retain !== second.retain;
    // Only a denial that the previous rules did not also give counts, so that an unrelated reload ends nothing.
    const before = tryWill(previous);
    const after = tryWill(this.current);
    const objection =
      (before.objection === undefined ? after.objection : undefined) ??
      (differs(after.result, will) ? this.objectionToBrokersName('publish', after.result) : undefined);
    const reason = this.revocation('will', 'its will', objection);
    if (reason !== undefined) recheck.reconnect(reason);
    else if (differs(before.result, after.result)) recheck.reconnect('its will has another name now');
  }

  private recheckSubscription(
    recheck: Recheck,
    { asked, note, row }: Entry<SentName>,
    previous: Basis | undefined,
    budget: StepBudget,
  ): Objection | Promise<Objection> {
    const { set } = this;
    const sent = { topic: note.topic, share: note.share, qos: asked.qos };
    const isShared = readName(set.dialect, 'subscribe', sent).share !== undefined;
    if (this.isCurrent(previous) && !isShared) return undefined;

    const what = `its ${isShared ? 'shared ' : ''}subscription to ${asked.topic}`;
    // As for the will, only a denial that is new counts.
    const before = previous && this.trySubscription(asked, previous);
    const after = this.trySubscription(asked, this.current);
    const denial = this.revocation(
      'subscribe',
      what,
      before?.objection === undefined ? after.objection : undefined,
    );
    if (denial !== undefined) return denial;
    // The old subscription is left at the broker. Otherwise a client that does not subscribe again after reconnecting
    // would receive nothing.
    if (before && !isSameName(before.result, after.result)) recheck.reconnect(`${what} has another name now`);
    if (!isShared) return undefined;

    const prediction = this.predictShared(asked, sent, budget);
    if (prediction === TOO_COSTLY) {
      // Running out of budget is no reason to revoke the subscription. The client is made to reconnect, and its new
      // SUBSCRIBEs are checked under its per-second budget.
      const reason = this.revocation('subscribe', what, prediction);
      if (reason !== undefined) recheck.reconnect(reason);
      return undefined;
    }
    const objection =
      typeof prediction === 'string'
        ? prediction
        : ((isSameName(sent, asked) ? undefined : this.objectionToBrokersName('subscribe', sent)) ??
          this.objectionToDevicesNames(prediction, sent, row));
    const revocationIn = (found: Objection): Objection => this.revocation('subscribe', what, found);
    return objection instanceof Promise ? objection.then(revocationIn) : revocationIn(objection);
  }

  /**
   * Returns the reason to end something that was allowed before. Undefined if it is still allowed, or in audit mode.
   */
  private revocation(action: string, what: string, objection: Objection): Objection {
    if (objection === undefined) return undefined;
    const reason = `${what} is no longer allowed (${objection})`;
    return this.context.enforcement.upholds(this.client, action, undefined, reason) ? reason : undefined;
  }

  // Trials

  /** Calls `run` with a listener that counts and logs nothing, and returns the first denial that is reported to it. */
  private trial(run: (listener: EvaluationListener) => Refusal | undefined): { objection: Objection } {
    let objection: Objection;
    const refusal = run({
      onMatch: () => undefined,
      upholds: (client, _action, _topic, reason) => {
        objection ??= reason;
        return !this.context.enforcement.isAudited(client);
      },
    });
    return { objection: objection ?? refusal?.deny };
  }

  private trySubscription(asked: Subscription, { set, client }: Basis): Trial<Subscription> {
    const copy = { ...asked };
    return { ...this.trial((listener) => set.run('subscribe', client, copy, listener)), result: copy };
  }

  private tryConnect({ set, client }: Basis): Trial<Target | undefined> {
    const request: Pick<ConnectRequest, 'target'> = { target: undefined };
    const { objection } = this.trial((listener) => set.connect(client, request, listener));
    return { objection, result: request.target };
  }

  /**
   * Guesses the broker's name for a filter whose SUBSCRIBE this process never saw. A rule may depend on the QoS, which
   * an UNSUBSCRIBE does not carry, so each QoS is tried.
   */
  private guessBrokerName(asked: Subscription): Named {
    return this.namesAtEachQos(asked).find((name) => !isSameName(name, asked)) ?? asked;
  }

  private namesAtEachQos(asked: Subscription): Named[] {
    return ([0, 1, 2] as const).map((qos) => {
      const subscription = { ...asked, qos };
      this.set.run('subscribe', this.client, subscription, {
        onMatch: () => undefined,
        upholds: () => false,
      });
      return subscription;
    });
  }

  // The ACLs

  /** Checks the name that the broker sees against the ACLs' explicit deny entries. */
  private objectionToBrokersName(use: Use, subject: Subject): Objection {
    for (const acl of this.acls) {
      const objection = acl.objectionTo(this.client, use, subject);
      if (objection !== undefined) return objection;
    }
    return undefined;
  }

  /**
   * For a shared subscription, returns the reason to refuse it, or else the filters under which the device may get its
   * messages and which the ACLs have not yet checked. Returns no filters for an ordinary subscription.
   */
  private predictShared(asked: Subscription, sent: Subscription, budget: StepBudget): Prediction {
    const { set } = this;
    const { topic, share } = readName(set.dialect, 'subscribe', sent);
    if (share === undefined) return [];
    const prediction = predictDeliveries(set, this.client, topic, budget);
    const askedName = readName(set.dialect, 'subscribe', asked);
    // If a rule turned an ordinary subscription into a shared one, the ACLs have checked it only as an ordinary one.
    if (typeof prediction === 'string' || askedName.share === undefined) return prediction;
    return prediction.filter((filter) => !topicMatches(askedName.topic, filter));
  }

  /** Asks each ACL in turn whether the device may read all of each filter, and stops at the first denial. */
  private objectionToDevicesNames(
    filters: readonly string[],
    { qos, share = '' }: Subscription,
    row: Row,
  ): Objection | Promise<Objection> {
    const questions = filters.flatMap((topic) =>
      this.acls.map(
        (acl) => (): Objection | Promise<Objection> =>
          acl.objectionToShared(this.client, { topic, qos, share }, row),
      ),
    );
    const askFrom = (first: number): Objection | Promise<Objection> => {
      for (let index = first, ask; (ask = questions[index]); index++) {
        const objection = ask();
        if (objection instanceof Promise) return objection.then((found) => found ?? askFrom(index + 1));
        if (objection !== undefined) return objection;
      }
      return undefined;
    };
    return askFrom(0);
  }
}
