import { type Client, type Message, type Subscription, topicMatches, type Verdict } from '../api.js';
import type { MessageStream } from '../hooks/built-in-access.js';
import type { Use } from '../names/dialects.js';
import { type Named, readName } from '../names/broker-name.js';
import type { AclCheck, Subject } from '../policy/acl.js';
import { policyOf } from '../policy/client-state.js';
import type { Enforcement } from '../policy/enforcement.js';
import type { Recheck } from '../policy/recheck.js';
import type { Rechecker } from '../policy/rechecker.js';
import { type Subscriptions, TOO_MANY_SUBSCRIPTIONS } from '../policy/subscriptions/subscriptions.js';
import { type Entry, isActive, isSubscribed, type Row } from '../policy/subscriptions/table.js';
import { responseTopicOf } from '../packets/clients.js';
import { copyOf } from './engine/message-edits.js';
import { Allowance, foresee, type Foreseen, TOO_COSTLY } from './engine/shared-subscriptions.js';
import { mayNeedPayload } from './engine/payload-need.js';
import type { Hearing, Refusal, RuleSet } from './engine/rule-set.js';

/** What is unsubscribed from in place of a filter that another of the device's subscriptions still needs. */
const NO_FILTER = 'mproxy/no-subscription';
const NO_PAYLOAD = Buffer.alloc(0);

/** The rules file as it is now. */
export interface Rulebook {
  readonly version: number;
  readonly setFor: (client: Client) => RuleSet;
}

/** The name that the rules gave a subscription, and the version of the file that did. */
export interface SentName extends Named {
  readonly version: number;
}

/** What the clients of one rules handler share. */
export interface RulesContext {
  readonly book: Rulebook;
  /** Counts the matches of each rule, and applies audit mode. */
  readonly hearing: Hearing;
  readonly enforcement: Enforcement;
  readonly subscriptions: Subscriptions<SentName>;
  readonly rechecker: Rechecker;
}

type Objection = string | undefined;

/** What the rules would do with a subject, found without any effect on the client or on the counts of matches. */
interface Trial<Result> {
  readonly objection: Objection;
  readonly result: Result;
}

function isSameName(one: Named, other: Named): boolean {
  return one.topic === other.topic && one.share === other.share;
}

/** Runs the rules for one client, and keeps what a reload needs in order to check that client again. */
export class ClientRuleState {
  /** As the client sent it. */
  will: Message | undefined;
  /** The ACLs that come before the rules, and so know topics by the device's names. */
  readonly acls: readonly AclCheck[];
  /** The rules that the client was last checked against. */
  private checkedSet: RuleSet;
  private allowance: Allowance | undefined;

  constructor(
    private readonly client: Client,
    private readonly context: RulesContext,
  ) {
    this.acls = policyOf(client).acls;
    this.checkedSet = context.book.setFor(client);
  }

  private get set(): RuleSet {
    return this.context.book.setFor(this.client);
  }

  // Packets

  /** Applies the rules to a message, and makes sure that a new name takes nothing past an ACL's deny. */
  applyTo(use: 'publish' | 'deliver', message: Message, hearing = this.context.hearing): Refusal | undefined {
    const { topic, qos, retain } = message;
    const refusal = this.set.run(use, this.client, message, hearing);
    if (refusal ?? (message.topic === topic && (use === 'deliver' || message.retain === retain)))
      return refusal;
    const deny = this.objectionToBrokersName(use, use === 'publish' ? message : { topic, qos, retain });
    return deny === undefined ? undefined : { deny };
  }

  subscribe(subscription: Subscription): Verdict | Promise<Verdict> {
    const { client, set } = this;
    const { book, hearing, enforcement, subscriptions, rechecker } = this.context;
    const asked = { ...subscription };
    const refusal = set.run('subscribe', client, subscription, hearing);
    const earlier = subscriptions.get(client, asked)?.note;
    // A subscription that is in the table was allowed, perhaps at another QoS, and stays as it is.
    const isShared = readName(set.dialect, 'subscribe', subscription).share !== undefined;
    if (!earlier && (refusal ?? isShared)) subscriptions.attach(client).removeIfDenied();
    if (refusal) return refusal;

    // A SUBSCRIBE replaces an equal one, so a filter keeps its name at the broker whatever a condition says this time.
    if (earlier?.version === book.version)
      Object.assign(subscription, { topic: earlier.topic, share: earlier.share });
    const denial = isSameName(subscription, asked)
      ? undefined
      : this.objectionToBrokersName('subscribe', subscription);
    if (denial !== undefined) return { deny: denial };
    const foreseen = this.foreseeShared(asked, subscription, (this.allowance ??= new Allowance()).renew());
    if (typeof foreseen === 'string' && enforcement.upholds(client, 'subscribe', asked.topic, foreseen))
      return { deny: foreseen };

    const entry = {
      asked,
      filter: readName(set.dialect, 'subscribe', subscription).topic,
      note: { topic: subscription.topic, share: subscription.share, version: book.version },
      checkedAt: rechecker.versionFor(client),
    };
    const row = subscriptions.add(client, subscription, entry);
    if (!row) return TOO_MANY_SUBSCRIPTIONS;

    const objection =
      typeof foreseen === 'string' ? undefined : this.objectionToDevicesNames(foreseen, subscription, row);
    const verdictOn = (deny: Objection): Verdict => (deny === undefined ? undefined : { deny });
    return objection instanceof Promise ? objection.then(verdictOn) : verdictOn(objection);
  }

  /** Gives the subscription the name that the broker knows it by. */
  unsubscribe(subscription: Subscription): void {
    const { client } = this;
    const { subscriptions } = this.context;
    const sent = subscriptions.getUntilEnded(client, subscription)?.note ?? this.likelyNameOf(subscription);
    subscriptions.remove(client, subscription);
    const isStillNeeded = subscriptions
      .withFilter(client, readName(this.set.dialect, 'subscribe', sent).topic)
      .some((other) => isActive(other) && isSameName(other.note, sent));
    Object.assign(subscription, { topic: isStillNeeded ? NO_FILTER : sent.topic, share: sent.share });
  }

  /** Refuses a message that the broker had queued for a revoked subscription, unless another one matches it too. */
  checkOrigin(message: Message): Refusal | undefined {
    const { client, set } = this;
    const { subscriptions, enforcement } = this.context;
    if (!subscriptions.attach(client).table?.hasEndedRows) return undefined;
    const { topic } = readName(set.dialect, 'deliver', message);
    const revoked = subscriptions.find(client, topic, ({ row }) => row.status === 'revoked');
    if (!revoked || subscriptions.find(client, topic, isSubscribed)) return undefined;
    // The rule may have been removed since.
    const { objection } = this.trySubscription(revoked.asked, set);
    if (objection === undefined) return undefined;
    const deny = `it came by a subscription that is no longer allowed (${objection})`;
    return enforcement.upholds(client, 'deliver', message.topic, deny) ? { deny } : undefined;
  }

  /** Applies the two-way renames to a Response Topic, so that the reply reaches whoever asked for it. */
  renameResponseTopic(use: 'publish' | 'deliver', message: Message): void {
    const { client } = this;
    const { dialect, waysBack } = this.set;
    const sent = responseTopicOf(client, message);
    if (sent === undefined || /[+#]/.test(sent)) return;
    const topic = dialect.spell(sent, use);
    const renamed =
      use === 'publish' ? waysBack.apply(client, topic) : waysBack.undo(client, topic, () => undefined);
    if (renamed === undefined) return;
    // A filter that is wider than the rule's topic, such as `legacy/#`, is not renamed, and gets only the old name.
    const receives = (name: string): boolean =>
      this.context.subscriptions.find(client, name, isActive) !== undefined;
    if (use === 'publish' && receives(topic) && !receives(dialect.spell(renamed, 'deliver'))) return;
    message.properties.responseTopic = renamed;
  }

  // Reloads

  /** Ends the connection if the rules now forbid what the client has set up, or give it another name. */
  recheck(recheck: Recheck): void {
    const former = this.checkedSet;
    this.checkedSet = this.set;
    if (this.will) this.recheckWill(recheck, this.will, former);
    this.recheckSubscriptions(recheck, former);
    if (former === this.set) return;
    const objection = this.objectionToConnect(this.set);
    if (objection !== undefined && this.objectionToConnect(former) === undefined)
      recheck.evict(this.context.enforcement, `it may no longer connect (${objection})`);
  }

  /** `former` is absent for a session that has just resumed. */
  recheckSubscriptions(recheck: Recheck, former?: RuleSet): void {
    const { subscriptions, rechecker } = this.context;
    let allowance: Allowance | undefined;
    subscriptions.recheck(recheck, rechecker.versionFor(this.client), (entry) =>
      this.recheckSubscription(recheck, entry, former, (allowance ??= new Allowance())),
    );
  }

  /** Has a streamed message checked again at each reload, for as long as it is under way. */
  watchStream(use: 'publish' | 'deliver', message: Message, stream: MessageStream): void {
    const { client } = this;
    const { topic, payloadSize, retain, qos, dup, properties } = message;
    const head = copyOf({
      topic,
      payload: NO_PAYLOAD,
      payloadSize,
      retain,
      qos,
      dup,
      will: false,
      properties,
    });
    this.context.rechecker.watchStream(client, stream, (recheck) => {
      const objection = mayNeedPayload(this.set, client, use, topic)
        ? 'a rule needs its payload, which has been passed on'
        : this.trial((hearing) => this.applyTo(use, copyOf(head), hearing)).objection;
      const reason = this.revocation(use, `the message under way to ${topic}`, objection);
      if (reason !== undefined) recheck.abort(stream, reason);
    });
  }

  private recheckWill(recheck: Recheck, will: Message, former: RuleSet): void {
    const tryWill = (set: RuleSet): Trial<Message> => {
      const copy = copyOf(will);
      return { ...this.trial((hearing) => set.run('publish', this.client, copy, hearing)), result: copy };
    };
    const differs = (one: Message, other: Message): boolean =>
      one.topic !== other.topic || one.retain !== other.retain;
    const before = tryWill(former);
    const after = tryWill(this.set);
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
    former: RuleSet | undefined,
    allowance: Allowance,
  ): Objection | Promise<Objection> {
    const { set } = this;
    const sent = { topic: note.topic, share: note.share, qos: asked.qos };
    const isShared = readName(set.dialect, 'subscribe', sent).share !== undefined;
    if (former === set && !isShared) return undefined;

    const what = `its ${isShared ? 'shared ' : ''}subscription to ${asked.topic}`;
    const before = former && this.trySubscription(asked, former);
    const after = this.trySubscription(asked, set);
    const denial = this.revocation(
      'subscribe',
      what,
      before?.objection === undefined ? after.objection : undefined,
    );
    if (denial !== undefined) return denial;
    // It stays at the broker, because a client that does not subscribe again would otherwise be left with nothing.
    if (before && !isSameName(before.result, after.result)) recheck.reconnect(`${what} has another name now`);
    if (!isShared) return undefined;

    const foreseen = this.foreseeShared(asked, sent, allowance);
    if (foreseen === TOO_COSTLY) {
      // That is no reason to revoke it. The client is made to subscribe again, at the pace that its allowance sets.
      const reason = this.revocation('subscribe', what, foreseen);
      if (reason !== undefined) recheck.reconnect(reason);
      return undefined;
    }
    const objection =
      typeof foreseen === 'string'
        ? foreseen
        : ((isSameName(sent, asked) ? undefined : this.objectionToBrokersName('subscribe', sent)) ??
          this.objectionToDevicesNames(foreseen, sent, row));
    const revocationIn = (found: Objection): Objection => this.revocation('subscribe', what, found);
    return objection instanceof Promise ? objection.then(revocationIn) : revocationIn(objection);
  }

  /** Why something that was allowed must be ended now. Undefined if it is still allowed, or under an audit. */
  private revocation(action: string, what: string, objection: Objection): Objection {
    if (objection === undefined) return undefined;
    const reason = `${what} is no longer allowed (${objection})`;
    return this.context.enforcement.upholds(this.client, action, undefined, reason) ? reason : undefined;
  }

  // Trials

  private trial(run: (hearing: Hearing) => Refusal | undefined): { objection: Objection } {
    let objection: Objection;
    const refusal = run({
      applies: () => undefined,
      upholds: (client, _action, _topic, reason) => {
        objection ??= reason;
        return !this.context.enforcement.isAudited(client);
      },
    });
    return { objection: objection ?? refusal?.deny };
  }

  private trySubscription(asked: Subscription, set: RuleSet): Trial<Subscription> {
    const copy = { ...asked };
    return { ...this.trial((hearing) => set.run('subscribe', this.client, copy, hearing)), result: copy };
  }

  private objectionToConnect(set: RuleSet): Objection {
    return this.trial((hearing) => set.connect(this.client, undefined, hearing)).objection;
  }

  /** For a session whose SUBSCRIBE was not seen here. An UNSUBSCRIBE has no QoS, so each is tried. */
  private likelyNameOf(asked: Subscription): Named {
    const names = ([0, 1, 2] as const).map((qos) => {
      const subscription = { ...asked, qos };
      this.set.run('subscribe', this.client, subscription, {
        applies: () => undefined,
        upholds: () => false,
      });
      return subscription;
    });
    return names.find((name) => !isSameName(name, asked)) ?? asked;
  }

  // The ACLs

  private objectionToBrokersName(use: Use, subject: Subject): Objection {
    for (const acl of this.acls) {
      const objection = acl.objectionTo(this.client, use, subject);
      if (objection !== undefined) return objection;
    }
    return undefined;
  }

  /** Why a shared subscription must be refused, or else the filters of it that the ACLs have yet to allow in full. */
  private foreseeShared(asked: Subscription, sent: Subscription, allowance: Allowance): Foreseen {
    const { set } = this;
    const { topic, share } = readName(set.dialect, 'subscribe', sent);
    if (share === undefined) return [];
    const foreseen = foresee(set, this.client, topic, allowance);
    const own = readName(set.dialect, 'subscribe', asked);
    // If it is a rule that shares the subscription, the ACLs have checked it only as a plain one.
    if (typeof foreseen === 'string' || own.share === undefined) return foreseen;
    return foreseen.filter((filter) => !topicMatches(own.topic, filter));
  }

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
