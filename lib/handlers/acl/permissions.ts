import type { Client, Subscription } from '../../api.js';
import type { Dialect, Use } from '../../names/dialects.js';
import { dialectOf, isAsWritten, readName } from '../../names/reading.js';
import { rightsOf } from './own-rights.js';
import type { AclSource, Answer, ClientAcl, Decision, Publication } from './source.js';

/** A message or a subscription, by its use. */
export type Subject = Publication | Subscription;
export type Decided = Decision | Promise<Decision>;

export interface Question {
  readonly use: Use;
  ask(acl: ClientAcl, subject: Subject): Answer;
}

export const QUESTIONS: Record<Use, Question> = {
  publish: { use: 'publish', ask: (acl, message) => acl.publish(message as Publication) },
  deliver: { use: 'deliver', ask: (acl, message) => acl.deliver(message as Publication) },
  subscribe: { use: 'subscribe', ask: (acl, subscription) => acl.subscribe(subscription as Subscription) },
};

const SUPERUSER: Decision = { allow: true, rule: 'superuser' };
/** Any name will do for a superuser. */
const UNREAD: Dialect = { spell: (name) => name };
const allowAll = (): Decision => SUPERUSER;
const SUPERUSER_ACL: ClientAcl = {
  name: 'superuser',
  publish: allowAll,
  deliver: allowAll,
  subscribe: allowAll,
};

/** What an ACL judges by, safe from the gates that edit the subject later. */
export function snapshot(subject: Subject): Publication & Subscription {
  const { topic, qos, retain, share } = subject as Publication & Subscription;
  return { topic, qos, retain, share };
}

/** What the sources say of one client, in their order: superuser, its own `acl`, then the others. */
export class Permissions {
  private readonly acls: readonly ClientAcl[];
  private readonly dialect: Dialect;

  constructor(client: Client, sources: readonly AclSource[]) {
    const { isSuperuser, acl } = rightsOf(client) ?? {};
    this.dialect = isSuperuser ? UNREAD : dialectOf(client);
    this.acls = isSuperuser
      ? [SUPERUSER_ACL]
      : (acl ? [acl, ...sources] : sources).map((source) => source.forClient(client));
  }

  /** For the device's name, which needs a grant. */
  decide(question: Question, subject: Subject): Decided {
    return isAsWritten(this.dialect, subject.topic)
      ? this.firstDecision(question, subject)
      : this.decideAsRead(question, subject);
  }

  private decideAsRead(question: Question, subject: Subject): Decided {
    const names = this.read(question.use, subject);
    if ('allow' in names) return names;
    const [inner, wrapped] = names;
    if (!wrapped) return this.firstDecision(question, inner);
    const next = (outer: Decision): Decided => (outer.allow ? this.firstDecision(question, inner) : outer);
    const outer = this.firstDecision(question, wrapped);
    return outer instanceof Promise ? outer.then(next) : next(outer);
  }

  /** For the broker's name, which needs no grant: the deny that names it, if one does. */
  explicitDenial(question: Question, subject: Subject): Decision | undefined {
    const names = this.read(question.use, subject);
    if ('allow' in names) return names;
    const statedOn = (name: Subject): Decision | undefined =>
      this.acls
        .map((acl) => (acl.isRemote ? undefined : (question.ask(acl, name) as Decision | undefined)))
        .find((decision) => decision && !decision.isDefault);
    return names.map(statedOn).find((decision) => decision?.allow === false);
  }

  unsubscribe(subscription: Subscription): void {
    const names = this.read('subscribe', subscription);
    for (const name of 'allow' in names ? [] : names) for (const acl of this.acls) acl.unsubscribe?.(name);
  }

  /** The subject as the broker reads it and, if it came in a wrapper, as it came. */
  private read(
    use: Use,
    subject: Subject,
  ): Decision | [Publication & Subscription, ...(Publication & Subscription)[]] {
    const { topic, share, wrapper, fault } = readName(this.dialect, use, subject);
    if (fault !== undefined) return { allow: false, rule: fault };
    const sent = snapshot(subject);
    return [{ ...sent, topic, share }, ...(wrapper === '' ? [] : [sent])];
  }

  /** The first decision that any source has, or a denial. */
  private firstDecision(question: Question, subject: Subject, from = 0): Decided {
    const { acls } = this;
    for (let index = from, acl; (acl = acls[index]); index++) {
      const answer = question.ask(acl, subject);
      // Under an audit nobody waits for the answer, so later gates may rename the subject meanwhile.
      if (answer instanceof Promise) return this.decideLater(answer, question, snapshot(subject), index + 1);
      if (answer) return answer;
    }
    return this.lackOfGrant();
  }

  private lackOfGrant(): Decision {
    const names = this.acls.map(({ name }) => name).join(' or ');
    return {
      allow: false,
      rule: names ? `no rule in ${names} allows it` : 'no ACL is set that could allow it',
    };
  }

  private async decideLater(
    answer: Answer,
    question: Question,
    subject: Subject,
    next: number,
  ): Promise<Decision> {
    return (await answer) ?? this.firstDecision(question, subject, next);
  }
}
