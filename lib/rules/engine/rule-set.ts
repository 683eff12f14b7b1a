import {
  type Client,
  type ConnectRequest,
  isValidFilter,
  type Message,
  type QoS,
  splitShare,
  type Subscription,
  type Verdict,
} from '../../api.js';
import { type Dialect, STANDARD, type Use } from '../../names/dialects.js';
import { isAsWritten, readName } from '../../names/broker-name.js';
import { isHttp } from '../../packets/clients.js';
import { Reason } from '../../packets/names.js';
import { copyOf, editMessage, hasContent } from './message-edits.js';
import { Facts } from './evaluation-context.js';
import type { Event, Rule } from '../load/rules-file.js';
import type { Pattern } from './topic-pattern.js';
import { type Candidate, RuleIndex } from './rule-index.js';
import { Unfit } from '../evaluation-error.js';
import { WaysBack } from './reverse-renames.js';

export type Refusal = Extract<Verdict, object>;

/** Whom a packet's way through the rules is told to. */
export interface Hearing {
  readonly applies: (client: Client, rule: Rule) => void;
  /** Whether an objection stands. If it does not, the packet goes on to the next rule. */
  upholds(client: Client, action: string, topic: string | undefined, reason: string): boolean;
}

/** One packet's way through the rules. */
interface Run {
  readonly event: Event;
  readonly client: Client;
  readonly hearing: Hearing;
  /** Its `topic` is the name that the next rule judges. */
  readonly facts: Facts;
  readonly subject: Message | Subscription | undefined;
  readonly request: ConnectRequest | undefined;
  /** The new topic, as the last rule that gave one wrote it. */
  renamed: string | undefined;
  isDone: boolean;
}

function messageOf({ event, subject }: Pick<Run, 'event' | 'subject'>): Message | undefined {
  return event === 'publish' || event === 'deliver' ? (subject as Message) : undefined;
}

/** The rules of one version of the file, for one kind of broker. */
export class RuleSet {
  readonly waysBack: WaysBack;
  /** In the file's order. A rule for every topic has one pattern, undefined. */
  readonly onDeliver: readonly { rule: Rule; patterns: readonly (Pattern | undefined)[] }[];
  private readonly indexes: Record<Event, RuleIndex>;
  /** The same rules with no dialect, for names that the broker reads differently than they were sent. */
  readonly asWritten: RuleSet;

  constructor(
    readonly rules: readonly Rule[],
    readonly dialect: Dialect,
  ) {
    const patternsOf = ({ patterns }: Rule): (Pattern | undefined)[] =>
      patterns.length > 0 ? patterns.map((pattern) => pattern.in(dialect)) : [undefined];
    const indexOf = (event: Event): RuleIndex =>
      new RuleIndex(
        rules
          .filter((rule) => rule.on.includes(event) || (event === 'subscribe' && rule.back))
          .flatMap((rule): Candidate[] => patternsOf(rule).map((pattern) => ({ rule, pattern }))),
        event === 'subscribe' ? 'filters' : 'names',
      );
    this.indexes = {
      connect: indexOf('connect'),
      publish: indexOf('publish'),
      deliver: indexOf('deliver'),
      subscribe: indexOf('subscribe'),
    };
    this.onDeliver = rules
      .filter(({ on }) => on.includes('deliver'))
      .map((rule) => ({ rule, patterns: patternsOf(rule) }));
    this.waysBack = new WaysBack(rules, dialect);
    this.asWritten = dialect === STANDARD ? this : new RuleSet(rules, STANDARD);
  }

  connect(client: Client, request: ConnectRequest | undefined, hearing: Hearing): Refusal | undefined {
    return this.walk(this.newRun('connect', client, undefined, hearing, request));
  }

  /** Whether a message passes untouched. It is quick to tell, and so for most. */
  ignores(use: 'publish' | 'deliver', topic: string): boolean {
    if (!isAsWritten(this.dialect, topic)) return false;
    if (use === 'publish') return this.indexes.publish.for(topic).length === 0;
    return this.waysBack.all.length === 0 && this.indexes.deliver.for(topic).length === 0;
  }

  /** Applies the rules to a message or a subscription, which is left with the name that they give it. */
  run(use: Use, client: Client, subject: Message | Subscription, hearing: Hearing): Refusal | undefined {
    const isPlain = isAsWritten(this.dialect, subject.topic);
    const hasWaysBack = use === 'deliver' && this.waysBack.all.length > 0;
    const run = this.newRun(use, client, subject, hearing);
    const reading = isPlain ? undefined : readName(this.dialect, use, subject);
    const { topic = subject.topic, wrapper = '', fault } = reading ?? {};
    const refusal =
      this.refuseName(run, fault) ??
      (topic === subject.topic ? undefined : this.asWritten.checkAsSent(run, use, subject)) ??
      this.walk(run, topic);
    if (refusal) return refusal;

    const undone = hasWaysBack
      ? this.waysBack.undo(client, run.facts.topic ?? '', hearing.applies)
      : undefined;
    const renamed = undone ?? run.renamed;
    if (renamed === undefined) return undefined;
    subject.topic = wrapper + renamed;
    return use === 'deliver' || isAsWritten(this.dialect, subject.topic)
      ? undefined
      : this.refuseName(run, readName(this.dialect, use, subject).fault);
  }

  private newRun(
    event: Event,
    client: Client,
    subject: Run['subject'],
    hearing: Hearing,
    request?: ConnectRequest,
  ): Run {
    const facts = new Facts(client, subject, event === 'deliver');
    return { event, client, hearing, facts, subject, request, renamed: undefined, isDone: false };
  }

  candidatesFor(event: Event, client: Client, topic: string): readonly Candidate[] {
    const index = this.indexes[event];
    return isHttp(client) ? index.forRequest(topic) : index.for(topic);
  }

  /** A name that a dialect reads differently is also checked as it was sent, but only the name as read is edited. */
  private checkAsSent(
    { client, hearing }: Run,
    use: Use,
    subject: Message | Subscription,
  ): Refusal | undefined {
    const copy = use === 'subscribe' ? { ...(subject as Subscription) } : copyOf(subject as Message);
    return this.walk(this.newRun(use, client, copy, { ...hearing, applies: () => undefined }), subject.topic);
  }

  /** Each rule applies at most once, in the file's order, to the topic as those before it have left it. */
  private walk(run: Run, topic = '', firstRule = 0): Refusal | undefined {
    const { event, client, facts } = run;
    facts.topic = topic;
    let nextRule = firstRule;
    for (const candidate of this.candidatesFor(event, client, topic)) {
      if (candidate.rule.index < nextRule || !candidate.rule.isFor(client)) continue;
      nextRule = candidate.rule.index + 1;
      const refusal = this.apply(candidate, run);
      if (refusal || run.isDone) return refusal;
      if (facts.topic !== topic) return this.walk(run, facts.topic, nextRule);
    }
    return undefined;
  }

  private apply({ rule, pattern }: Candidate, run: Run): Refusal | undefined {
    try {
      if (rule.when && !rule.when(run.facts)) return undefined;
      run.hearing.applies(run.client, rule);
      // Under an audit, a denial is as if its rule were not there.
      if (rule.deny !== undefined) return this.refuse(run, rule, rule.deny, { disconnect: rule.disconnect });
      const misfit = this.misfit(rule, run);
      const terms = { code: Reason.payloadFormatInvalid, disconnect: rule.disconnect };
      const refusal = misfit === undefined ? undefined : this.refuse(run, rule, misfit.cause, terms);
      if (!refusal) this.edit(rule, pattern, run);
      else if (misfit?.mayDivert && rule.otherwise && !isHttp(run.client)) this.divert(rule, pattern, run);
      else return refusal;
      // Under an audit, a rule that fails or objects does not end the run, so this comes last.
      if (misfit === undefined) run.isDone = rule.isLast;
      return undefined;
    } catch (error) {
      if (!(error instanceof Unfit)) throw error;
      return this.refuse(run, rule, error.message);
    }
  }

  private misfit({ schema }: Rule, run: Run): { cause: string; mayDivert: boolean } | undefined {
    const message = messageOf(run);
    if (!schema || !message || !hasContent(message)) return undefined;
    try {
      const cause = schema(run.facts);
      return cause === undefined ? undefined : { cause, mayDivert: true };
    } catch (error) {
      if (!(error instanceof Unfit)) throw error;
      return { cause: error.message, mayDivert: false };
    }
  }

  private refuse(run: Run, rule: Rule, cause: string, terms?: Omit<Refusal, 'deny'>): Refusal | undefined {
    const refusal = this.refuseName(run, `${rule.label}: ${cause}`);
    return refusal && { ...refusal, ...terms };
  }

  private refuseName(run: Run, deny: string | undefined): Refusal | undefined {
    if (deny === undefined) return undefined;
    const action = messageOf(run)?.will ? 'will' : run.event;
    return run.hearing.upholds(run.client, action, run.renamed ?? run.subject?.topic, deny)
      ? { deny }
      : undefined;
  }

  private divert({ otherwise }: Rule, pattern: Pattern | undefined, run: Run): void {
    this.rename(run, otherwise?.fill(run.client, run.facts.topic ?? '', pattern));
    (run.subject as Message).retain = false;
    run.isDone = true;
  }

  private edit(rule: Rule, pattern: Pattern | undefined, run: Run): void {
    const { event, client, facts, subject, request } = run;
    // A request's path cannot be changed, so later rules must judge it as it is.
    const topic = isHttp(client) ? undefined : rule.rename?.fill(client, facts.topic ?? '', pattern);
    if (event === 'subscribe' && topic !== undefined && !isValidFilter(topic))
      throw new Unfit('the new topic is not legal');
    const message = messageOf(run);
    if (message) editMessage(rule, client, message, facts);
    else if (subject && rule.maxQos !== undefined)
      (subject as Subscription).qos = Math.min(subject.qos, rule.maxQos) as QoS;
    const isSharing = event === 'subscribe' && splitShare(rule.rename?.text ?? '').share !== undefined;
    this.rename(run, isSharing && topic !== undefined ? this.share(run, topic) : topic);
    if (request && rule.target !== undefined) request.target = rule.target;
  }

  /** Moves the `$share/group/` of a new name into the subscription's `share`, where every check looks for it. */
  private share({ subject }: Run, filter: string): string {
    const { topic, share } = splitShare(filter);
    Object.assign(subject as Subscription, { share });
    return topic;
  }

  private rename(run: Run, topic: string | undefined): void {
    if (topic === undefined || run.event === 'connect') return;
    run.renamed = topic;
    run.facts.topic = this.dialect.spell(topic, run.event);
  }
}
