import { isUtf8 } from 'node:buffer';
import type { Client, ConnectRequest, Message, QoS, Subscription, Verdict } from '../../api.js';
import type { Work } from '../../payload/work.js';
import { isHttp } from '../../support/is-http.js';
import type { Enforcement } from '../audit.js';
import { Facts } from './facts.js';
import type { Event, Rule } from './format.js';
import { type Captures, type Pattern, type Template, Unfit } from './pattern.js';
import { bytesOf, textOf } from './payload.js';
import { type Candidate, RuleIndex } from './rule-index.js';
import { traceRule } from './trace.js';

const PAYLOAD_FORMAT_INVALID = 0x99;
const MAX_TEXT_BYTES = 65_535;
const NO_CAPTURES: Captures = new Map();

type Refusal = Extract<Verdict, object>;

/** One packet's way through the rules. */
interface Run {
  readonly action: Event | 'unsubscribe';
  readonly client: Client;
  readonly facts: Facts;
  readonly message: Message | undefined;
  readonly subject: Message | Subscription | undefined;
  readonly request: ConnectRequest | undefined;
  isDone: boolean;
}

function indexOf(rules: readonly Rule[]): RuleIndex {
  return new RuleIndex(
    rules.flatMap((rule): Candidate[] =>
      rule.patterns.length > 0
        ? rule.patterns.map((pattern) => ({ rule, pattern }))
        : [{ rule, pattern: undefined }],
    ),
  );
}

function filled(template: Template, client: Client, topic: string, pattern: Pattern | undefined): string {
  return template.fill(client, topic, pattern?.capture(topic) ?? NO_CAPTURES);
}

/** An empty retained message clears a topic, and has no content to judge or to change. */
function hasContent({ retain, payload }: Message): boolean {
  return !retain || payload.length > 0;
}

function stamp({ properties }: Message, name: string, value: unknown, work: Work): void {
  const text = value === null ? undefined : textOf(value, work);
  if (
    text !== undefined &&
    (/[\p{Cc}\p{Cs}\p{NChar}]/u.test(text) || Buffer.byteLength(text) > MAX_TEXT_BYTES)
  )
    throw new Unfit(`the value of ${name} is not legal in a property`);
  const others = Object.entries(properties.userProperties ?? {}).filter(([key]) => key !== name);
  properties.userProperties = Object.fromEntries(text === undefined ? others : [...others, [name, text]]);
}

/** The rules of one version of the file. */
export class RuleSet {
  private readonly indexes: Record<Run['action'], RuleIndex>;
  private readonly waysBack: RuleIndex;

  constructor(
    readonly rules: readonly Rule[],
    private readonly enforcement: Enforcement,
  ) {
    const on = (event: Event): Rule[] =>
      rules.filter((rule) => rule.on.includes(event) || (event === 'subscribe' && rule.back));
    this.indexes = {
      connect: indexOf(on('connect')),
      publish: indexOf(on('publish')),
      deliver: indexOf(on('deliver')),
      subscribe: indexOf(on('subscribe')),
      unsubscribe: indexOf(
        on('subscribe').filter(({ rename, isLast, deny }) => deny === undefined && (rename ?? isLast)),
      ),
    };
    this.waysBack = new RuleIndex(
      rules.flatMap((rule) => (rule.back ? [{ rule, pattern: rule.back.from }] : [])),
    );
  }

  run(action: Run['action'], client: Client, subject: Run['subject'], request?: ConnectRequest): Verdict {
    const index = this.indexes[action];
    let candidates = index.for(subject?.topic ?? '');
    if (candidates.length === 0) return undefined;
    const message = action === 'publish' || action === 'deliver' ? (subject as Message) : undefined;
    const run: Run = {
      action,
      client,
      facts: new Facts(client, subject, action === 'deliver'),
      message,
      subject,
      request,
      isDone: false,
    };
    for (let at = 0, after = -1, candidate; !run.isDone && (candidate = candidates[at++]);) {
      if (candidate.rule.index <= after || !candidate.rule.isFor(client)) continue;
      after = candidate.rule.index;
      const topic = subject?.topic;
      const refusal = this.apply(candidate, run);
      if (refusal) return refusal;
      if (subject && subject.topic !== topic)
        [candidates, at] = [index.for((run.facts.topic = subject.topic)), 0];
    }
    return undefined;
  }

  /** Undoes the two-way renames, the last first. */
  renameBack(client: Client, message: Message): void {
    for (let before = Infinity, back; (back = this.wayBack(client, message.topic, before));) {
      [message.topic, before] = [back.topic, back.rule.index];
      back.rule.matches++;
      traceRule(client, back.rule.label);
    }
  }

  private wayBack(client: Client, topic: string, before: number): { topic: string; rule: Rule } | undefined {
    const candidates = this.waysBack.for(topic);
    for (let at = candidates.length - 1, candidate; (candidate = candidates[at]); at--) {
      const { rule, pattern } = candidate;
      if (rule.index >= before || !rule.back || !rule.rename || !rule.isFor(client)) continue;
      try {
        const former = filled(rule.back.to, client, topic, pattern);
        // The pattern has a + where the rename has this client's own name.
        if (filled(rule.rename, client, former, rule.patterns[0]) === topic) return { topic: former, rule };
      } catch (error) {
        // No topic of this client's is renamed to this one.
        if (!(error instanceof Unfit)) throw error;
      }
    }
    return undefined;
  }

  private apply({ rule, pattern }: Candidate, run: Run): Refusal | undefined {
    try {
      if (rule.when && !rule.when(run.facts)) return undefined;
      rule.matches++;
      traceRule(run.client, rule.label);
      run.isDone = rule.isLast;
      if (rule.deny !== undefined) return this.refuse(rule, run, rule.deny, { disconnect: rule.disconnect });
      const misfit = this.misfit(rule, run);
      if (
        misfit !== undefined &&
        rule.otherwise &&
        !this.enforcement.isAudited(run.client) &&
        !isHttp(run.client)
      ) {
        this.divert(rule.otherwise, pattern, run);
        return undefined;
      }
      const refusal =
        misfit === undefined
          ? undefined
          : this.refuse(rule, run, misfit, { code: PAYLOAD_FORMAT_INVALID, disconnect: rule.disconnect });
      if (!refusal) this.edit(rule, pattern, run);
      return refusal;
    } catch (error) {
      if (!(error instanceof Unfit)) throw error;
      return this.refuse(rule, run, error.message);
    }
  }

  private misfit({ schema }: Rule, { message, facts }: Run): string | undefined {
    if (!schema || !message || !hasContent(message)) return undefined;
    return schema(facts);
  }

  private refuse(
    rule: Rule,
    { client, action, message, subject }: Run,
    cause: string,
    terms: Omit<Refusal, 'deny'> = {},
  ): Refusal | undefined {
    const deny = `${rule.label}: ${cause}`;
    const isUpheld = this.enforcement.upholds(client, message?.will ? 'will' : action, subject?.topic, deny);
    return isUpheld ? { deny, ...terms } : undefined;
  }

  private divert(otherwise: Template, pattern: Pattern | undefined, run: Run): void {
    const { client, message } = run;
    if (message)
      Object.assign(message, { topic: filled(otherwise, client, message.topic, pattern), retain: false });
    run.isDone = true;
  }

  /** All of a rule's expressions see the message as the rule found it. */
  private edit(
    rule: Rule,
    pattern: Pattern | undefined,
    { action, client, facts, message, subject, request }: Run,
  ): void {
    const topic = rule.rename && subject && filled(rule.rename, client, subject.topic, pattern);
    if (message) {
      const payload =
        rule.payload && hasContent(message) ? bytesOf(rule.payload(facts), facts.work) : undefined;
      const stamps =
        client.protocolVersion === 5
          ? rule.userProperties?.map(([name, value]) => [name, value(facts)] as const)
          : undefined;
      for (const [name, value] of stamps ?? []) stamp(message, name, value, facts.work);
      if (payload) message.payload = payload;
      // The broker may refuse bytes that claim to be text.
      if (payload && message.properties.payloadFormatIndicator && !isUtf8(payload))
        message.properties.payloadFormatIndicator = false;
      if (rule.retain !== undefined) message.retain = rule.retain;
    } else if (action === 'subscribe' && subject && rule.maxQos !== undefined) {
      (subject as Subscription).qos = Math.min(subject.qos, rule.maxQos) as QoS;
    }
    if (subject && topic !== undefined) subject.topic = topic;
    if (request && rule.target !== undefined) request.target = rule.target;
  }
}
