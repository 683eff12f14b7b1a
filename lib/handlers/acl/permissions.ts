import { isDeepStrictEqual } from 'node:util';
import type { Client, Subscription } from '../../api.js';
import { type Dialect, STANDARD, type Use } from '../../names/dialects.js';
import { dialectOf, isAsWritten, readName } from '../../names/broker-name.js';
import { policyOf } from '../../policy/client-state.js';
import { rolesOf } from '../../policy/identity.js';
import type { SubscriptionLookup } from '../../policy/subscriptions/table.js';
import type { AclSource, Answer, ClientAcl, Decision, Publication, Subject } from '../../policy/acl.js';

export type Decided = Decision | Promise<Decision>;

/** Selects which method of an ACL is asked. */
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
/** A superuser may use any name, even one that a dialect would refuse. */
const NO_DIALECT: Dialect = { spell: (name) => name };
const allowAll = (): Decision => SUPERUSER;
const SUPERUSER_ACL: ClientAcl = {
  name: 'superuser',
  publish: allowAll,
  deliver: allowAll,
  subscribe: allowAll,
};

/** A copy of the fields that an ACL looks at, which later gates cannot change. */
export function snapshot(subject: Subject): Publication & Subscription {
  const { topic, qos, retain, share } = subject as Publication & Subscription;
  return { topic, qos, retain, share };
}

function isExplicitDenial(decision: Decision | undefined): decision is Decision {
  return decision?.allow === false && !decision.isDefault;
}

function andThen(first: Decided, next: (decision: Decision) => Decided): Decided {
  return first instanceof Promise ? first.then(next) : next(first);
}

function isLocal({ isRemote }: ClientAcl): boolean {
  return !isRemote;
}

/** The first decision that any of the ACLs has, or a denial. */
function firstDecision(acls: readonly ClientAcl[], question: Question, subject: Subject, from = 0): Decided {
  for (let index = from, acl; (acl = acls[index]); index++) {
    const answer = question.ask(acl, subject);
    // Under an audit nobody waits for the answer, so later gates may rename the subject meanwhile.
    if (answer instanceof Promise) return decideLater(answer, acls, question, snapshot(subject), index + 1);
    if (answer) return answer;
  }
  const names = acls.map(({ name }) => name).join(' or ');
  const rule = names ? `no rule in ${names} allows it` : 'no ACL is set that could allow it';
  const causes = acls.flatMap((acl) => acl.explainNoGrant?.(question.use, subject.topic) ?? []);
  return { allow: false, rule: [rule, ...causes].join('; '), isDefault: true };
}

async function decideLater(
  answer: Answer,
  acls: readonly ClientAcl[],
  question: Question,
  subject: Subject,
  next: number,
): Promise<Decision> {
  return (await answer) ?? firstDecision(acls, question, subject, next);
}

/**
 * One client's permissions. The ACLs are asked in this order: superuser, the client's own `acl`, then the other
 * sources.
 */
export class Permissions {
  /** The version of the client's login, and the roles, that these permissions come from. */
  private readonly loginVersion: number | undefined;
  private readonly roles: readonly string[];
  private readonly dialect: Dialect;
  private readonly acls: readonly ClientAcl[];
  /** The same ACLs with no dialect, for names that the broker reads differently than they were sent. */
  private readonly aclsAsWritten: readonly ClientAcl[];

  constructor(client: Client, sources: readonly AclSource[], subscriptions: SubscriptionLookup) {
    const { isSuperuser, acl } = policyOf(client).rights ?? {};
    this.loginVersion = policyOf(client).identity?.version;
    this.roles = rolesOf(client);
    const aclsFor = (dialect: Dialect): ClientAcl[] =>
      (acl ? [acl, ...sources] : sources).map((source) => source.forClient(client, dialect, subscriptions));
    this.dialect = isSuperuser ? NO_DIALECT : dialectOf(client);
    this.acls = isSuperuser ? [SUPERUSER_ACL] : aclsFor(this.dialect);
    this.aclsAsWritten = isSuperuser || this.dialect === STANDARD ? this.acls : aclsFor(STANDARD);
  }

  /** False once the client has renewed its token, or a reload has changed its roles. */
  isCurrentFor(client: Client): boolean {
    return (
      this.loginVersion === policyOf(client).identity?.version &&
      isDeepStrictEqual(this.roles, rolesOf(client))
    );
  }

  /** Decides about a name as the device knows it. That needs a grant. */
  decide(question: Question, subject: Subject): Decided {
    return isAsWritten(this.dialect, subject.topic)
      ? firstDecision(this.acls, question, subject)
      : this.decideInDialect(question, snapshot(subject));
  }

  /** For a name that needs no grant, such as one that a rule gave: the deny rule that matches it, if there is one. */
  explicitDenial(question: Question, subject: Subject): Decision | undefined {
    const sent = snapshot(subject);
    const { topic, share, wrapper, fault } = readName(this.dialect, question.use, sent);
    if (fault !== undefined) return { allow: false, rule: fault };
    const denialBy = (acls: readonly ClientAcl[], name: Subject): Decision | undefined => {
      const stated = acls
        .filter(isLocal)
        .map((acl) => question.ask(acl, name) as Decision | undefined)
        .find((decision) => decision && !decision.isDefault);
      return isExplicitDenial(stated) ? stated : undefined;
    };
    return (
      denialBy(this.acls, { ...sent, topic, share }) ??
      (wrapper === '' ? undefined : denialBy(this.acls, sent)) ??
      (wrapper + topic === sent.topic ? undefined : denialBy(this.aclsAsWritten, sent))
    );
  }

  private decideInDialect(question: Question, sent: Publication & Subscription): Decided {
    const { topic, share, wrapper, fault } = readName(this.dialect, question.use, sent);
    if (fault !== undefined) return { allow: false, rule: fault };
    const decideAsRead = (): Decided => firstDecision(this.acls, question, { ...sent, topic, share });
    // A wrapper, such as `$delayed/5/`, needs a grant of its own.
    if (wrapper !== '')
      return andThen(firstDecision(this.acls, question, sent), (outer) =>
        outer.allow ? decideAsRead() : outer,
      );
    if (topic === sent.topic) return decideAsRead();

    // A back end decides about a delivery by its subscription, which it was asked about under both names already.
    const asWritten = question.use === 'deliver' ? this.aclsAsWritten.filter(isLocal) : this.aclsAsWritten;
    return andThen(firstDecision(asWritten, question, sent), (asSent) =>
      isExplicitDenial(asSent) ? asSent : decideAsRead(),
    );
  }
}
