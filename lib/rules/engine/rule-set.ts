// Applies the rules to one packet: finds those that match, in the file's order, and carries out their actions.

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
import { copyOf, editMessage, hasContent, hasEdits, noteRewrite } from './message-edits.js';
import { EvaluationContext } from './evaluation-context.js';
import type { RuleEvent, Rule } from '../load/rules-file.js';
import type { TopicPattern } from './topic-pattern.js';
import { type Candidate, RuleIndex } from './rule-index.js';
import { RuleEvaluationError } from '../evaluation-error.js';
import { ReverseRenames } from './reverse-renames.js';

export type Refusal = Extract<Verdict, object>;

/** Callbacks for each rule that matches or denies a packet. */
export interface EvaluationListener {
  readonly onMatch: (client: Client, rule: Rule) => void;
  /**
   * Returns whether to enforce a denial. If it returns false, as in audit mode, the packet goes on to the next rule.
   */
  upholds(client: Client, action: string, topic: string | undefined, reason: string): boolean;
}

/** The state of one packet while it goes through the rules. */
interface Evaluation {
  readonly event: RuleEvent;
  readonly client: Client;
  readonly listener: EvaluationListener;
  /** Its `topic` is the one that the next rule is matched against. */
  readonly context: EvaluationContext;
  readonly subject: Message | Subscription | undefined;
  readonly request: Pick<ConnectRequest, 'target'> | undefined;
  /** The topic that the latest rename produced, before the broker's dialect is applied to it. */
  renamed: string | undefined;
  isDone: boolean;
}

function messageOf({ event, subject }: Pick<Evaluation, 'event' | 'subject'>): Message | undefined {
  return event === 'publish' || event === 'deliver' ? (subject as Message) : undefined;
}

/** The rules of one version of the file, for one kind of broker. */
export class RuleSet {
  readonly reverseRenames: ReverseRenames;
  /** The `deliver` rules in the file's order. A rule without `topic` has the single pattern `undefined`. */
  readonly onDeliver: readonly { rule: Rule; patterns: readonly (TopicPattern | undefined)[] }[];
  private readonly indexes: Record<RuleEvent, RuleIndex>;
  /**
   * The same rules without the dialect, for checking a topic as it was sent when the broker interprets it differently.
   */
  readonly asWritten: RuleSet;

  constructor(
    readonly rules: readonly Rule[],
    readonly dialect: Dialect,
  ) {
    const patternsOf = ({ patterns }: Rule): (TopicPattern | undefined)[] =>
      patterns.length > 0 ? patterns.map((pattern) => pattern.in(dialect)) : [undefined];
    // A two-way rename is written for `publish`, but it also renames subscriptions.
    const indexOf = (event: RuleEvent): RuleIndex =>
      new RuleIndex(
        rules
          .filter((rule) => rule.on.includes(event) || (event === 'subscribe' && rule.reverse))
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
    this.reverseRenames = new ReverseRenames(rules, dialect);
    this.asWritten = dialect === STANDARD ? this : new RuleSet(rules, STANDARD);
  }

  connect(
    client: Client,
    request: Pick<ConnectRequest, 'target'>,
    listener: EvaluationListener,
  ): Refusal | undefined {
    return this.applyMatching(this.newEvaluation('connect', client, undefined, listener, request));
  }

  /** A fast check that no rule can apply to a message, which is the case for most messages. */
  ignores(use: 'publish' | 'deliver', topic: string): boolean {
    if (!isAsWritten(this.dialect, topic)) return false;
    if (use === 'publish') return this.indexes.publish.for(topic).length === 0;
    return this.reverseRenames.all.length === 0 && this.indexes.deliver.for(topic).length === 0;
  }

  /** Applies the rules to a message or a subscription, and changes it in place. Returns the denial, if there is one. */
  run(
    use: Use,
    client: Client,
    subject: Message | Subscription,
    listener: EvaluationListener,
  ): Refusal | undefined {
    const isPlain = isAsWritten(this.dialect, subject.topic);
    const mayReverse = use === 'deliver' && this.reverseRenames.all.length > 0;
    const evaluation = this.newEvaluation(use, client, subject, listener);
    const brokerName = isPlain ? undefined : readName(this.dialect, use, subject);
    // `wrapper` is a broker-specific prefix such as `$delayed/5/`. Rules match the topic after it, and a rename keeps
    // it.
    const { topic = subject.topic, wrapper = '', fault } = brokerName ?? {};
    const refusal =
      this.refuseWith(evaluation, fault) ??
      (topic === subject.topic ? undefined : this.asWritten.checkAsSent(evaluation, use, subject)) ??
      this.applyMatching(evaluation, topic);
    if (refusal) return refusal;

    const undone = mayReverse
      ? this.reverseRenames.undo(client, evaluation.context.topic ?? '', (_, rule) => {
          listener.onMatch(client, rule);
          noteRewrite(subject, rule);
        })
      : undefined;
    const renamed = undone ?? evaluation.renamed;
    if (renamed === undefined) return undefined;
    subject.topic = wrapper + renamed;
    // The new topic must be unambiguous to the broker, just like the original.
    return use === 'deliver' || isAsWritten(this.dialect, subject.topic)
      ? undefined
      : this.refuseWith(evaluation, readName(this.dialect, use, subject).fault);
  }

  private newEvaluation(
    event: RuleEvent,
    client: Client,
    subject: Evaluation['subject'],
    listener: EvaluationListener,
    request?: Evaluation['request'],
  ): Evaluation {
    const context = new EvaluationContext(client, subject, event === 'deliver');
    return { event, client, listener, context, subject, request, renamed: undefined, isDone: false };
  }

  candidatesFor(event: RuleEvent, client: Client, topic: string): readonly Candidate[] {
    const index = this.indexes[event];
    return isHttp(client) ? index.forRequest(topic) : index.for(topic);
  }

  /**
   * If the broker's dialect changes a topic, the rules also run on a copy with the topic as it was sent, so that a deny
   * matches either form. Edits to that copy are discarded.
   */
  private checkAsSent(
    { client, listener }: Evaluation,
    use: Use,
    subject: Message | Subscription,
  ): Refusal | undefined {
    const copy = use === 'subscribe' ? { ...(subject as Subscription) } : copyOf(subject as Message);
    return this.applyMatching(
      this.newEvaluation(use, client, copy, { ...listener, onMatch: () => undefined }),
      subject.topic,
    );
  }

  /**
   * Applies each matching rule at most once, in the file's order. After a rename, the remaining rules are matched
   * against the new topic.
   */
  private applyMatching(evaluation: Evaluation, topic = '', firstRule = 0): Refusal | undefined {
    const { event, client, context } = evaluation;
    context.topic = topic;
    let nextRule = firstRule;
    for (const candidate of this.candidatesFor(event, client, topic)) {
      if (candidate.rule.index < nextRule || !candidate.rule.matchesClient(client)) continue;
      nextRule = candidate.rule.index + 1;
      const refusal = this.apply(candidate, evaluation);
      if (refusal || evaluation.isDone) return refusal;
      if (context.topic !== topic) return this.applyMatching(evaluation, context.topic, nextRule);
    }
    return undefined;
  }

  private apply({ rule, pattern }: Candidate, evaluation: Evaluation): Refusal | undefined {
    try {
      if (rule.when && !rule.when(evaluation.context)) return undefined;
      evaluation.listener.onMatch(evaluation.client, rule);
      // In audit mode `refuse` returns undefined, and the packet goes on as if this rule were not there.
      if (rule.deny !== undefined)
        return this.refuse(evaluation, rule, rule.deny, { disconnect: rule.disconnect });
      const failure = this.validate(rule, evaluation);
      const details = { code: Reason.payloadFormatInvalid, disconnect: rule.disconnect };
      const refusal =
        failure === undefined ? undefined : this.refuse(evaluation, rule, failure.cause, details);
      if (!refusal) this.edit(rule, pattern, evaluation);
      else if (failure?.mayDivert && rule.otherwise && !isHttp(evaluation.client))
        this.divert(rule, pattern, evaluation, refusal.deny);
      else return refusal;
      // In audit mode a packet that fails validation reaches this line too, and must go on to the later rules.
      if (failure === undefined) evaluation.isDone = rule.isLast;
      return undefined;
    } catch (error) {
      if (!(error instanceof RuleEvaluationError)) throw error;
      return this.refuse(evaluation, rule, error.message);
    }
  }

  /**
   * Returns why the payload fails the rule's schema. A payload that could not be checked at all is never sent to
   * `otherwise`.
   */
  private validate(
    { schema }: Rule,
    evaluation: Evaluation,
  ): { cause: string; mayDivert: boolean } | undefined {
    const message = messageOf(evaluation);
    if (!schema || !message || !hasContent(message)) return undefined;
    try {
      const cause = schema(evaluation.context);
      return cause === undefined ? undefined : { cause, mayDivert: true };
    } catch (error) {
      if (!(error instanceof RuleEvaluationError)) throw error;
      return { cause: error.message, mayDivert: false };
    }
  }

  private refuse(
    evaluation: Evaluation,
    rule: Rule,
    cause: string,
    details?: Omit<Refusal, 'deny'>,
  ): Refusal | undefined {
    const refusal = this.refuseWith(evaluation, `${rule.label}: ${cause}`);
    return refusal && { ...refusal, ...details };
  }

  /** Reports a denial to the listener, and returns it if it is to be enforced. */
  private refuseWith(evaluation: Evaluation, deny: string | undefined): Refusal | undefined {
    if (deny === undefined) return undefined;
    const action = messageOf(evaluation)?.will ? 'will' : evaluation.event;
    return evaluation.listener.upholds(
      evaluation.client,
      action,
      evaluation.renamed ?? evaluation.subject?.topic,
      deny,
    )
      ? { deny }
      : undefined;
  }

  /** Sends a message that failed validation to the rule's `otherwise` topic, without its retain flag. */
  private divert(
    rule: Rule,
    pattern: TopicPattern | undefined,
    evaluation: Evaluation,
    reason: string,
  ): void {
    const message = evaluation.subject as Message;
    this.rename(evaluation, rule.otherwise?.fill(evaluation.client, evaluation.context.topic ?? '', pattern));
    message.retain = false;
    noteRewrite(message, rule, reason);
    evaluation.isDone = true;
  }

  private edit(rule: Rule, pattern: TopicPattern | undefined, evaluation: Evaluation): void {
    const { event, client, context, subject, request } = evaluation;
    // The path of an HTTP request cannot be changed, so later rules must see the original.
    const topic = isHttp(client) ? undefined : rule.rename?.fill(client, context.topic ?? '', pattern);
    if (event === 'subscribe' && topic !== undefined && !isValidFilter(topic))
      throw new RuleEvaluationError('the new topic is not legal');
    const message = messageOf(evaluation);
    if (message) editMessage(rule, client, message, context);
    else if (subject && rule.maxQos !== undefined)
      (subject as Subscription).qos = Math.min(subject.qos, rule.maxQos) as QoS;
    const isSharing = event === 'subscribe' && splitShare(rule.rename?.text ?? '').share !== undefined;
    this.rename(evaluation, isSharing && topic !== undefined ? this.share(evaluation, topic) : topic);
    if (subject && hasEdits(rule)) noteRewrite(subject, rule);
    if (request && rule.target !== undefined) request.target = rule.target;
  }

  /** Moves the `$share/group/` of a new name into the subscription's `share`, where every check looks for it. */
  private share({ subject }: Evaluation, filter: string): string {
    const { topic, share } = splitShare(filter);
    Object.assign(subject as Subscription, { share });
    return topic;
  }

  private rename(evaluation: Evaluation, topic: string | undefined): void {
    if (topic === undefined || evaluation.event === 'connect') return;
    evaluation.renamed = topic;
    evaluation.context.topic = this.dialect.spell(topic, evaluation.event);
  }
}
