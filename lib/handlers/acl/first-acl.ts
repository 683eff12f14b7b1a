import type { Client, Gate, Handler, Subscription, Verdict } from '../../api.js';
import { LiveWills } from './live-wills.js';
import { rightsOf } from './own-rights.js';
import {
  type AclHandler,
  type AclSource,
  type Answer,
  type Decision,
  type Judge,
  type Publication,
  SOURCES,
} from './source.js';

/** Set for a client whom an ACL handler judges, so that a login handler leaves that client's own `acl` to it. */
const HAS_ACL_HANDLER = Symbol('has an ACL handler');

const SUPERUSER: Decision = { allow: true, rule: 'superuser' };
const allowAll = (): Decision => SUPERUSER;
const SUPERUSER_JUDGE: Judge = {
  name: 'superuser',
  publish: allowAll,
  deliver: allowAll,
  subscribe: allowAll,
};

type Ask<Subject> = (judge: Judge, subject: Subject) => Answer;

export const askPublish: Ask<Publication> = (judge, message) => judge.publish(message);
export const askSubscribe: Ask<Subscription> = (judge, subscription) => judge.subscribe(subscription);
const askDeliver: Ask<Publication> = (judge, message) => judge.deliver(message);

export function judgesOf(client: Client, sources: readonly AclSource[]): Judge[] {
  const { isSuperuser, acl } = rightsOf(client) ?? {};
  return isSuperuser
    ? [SUPERUSER_JUDGE]
    : (acl ? [acl, ...sources] : sources).map((source) => source.judgeFor(client));
}

/** The first judge's decision that there is, or a denial. */
export function decide<Subject>(
  judges: readonly Judge[],
  ask: Ask<Subject>,
  subject: Subject,
  from = 0,
): Decision | Promise<Decision> {
  for (let index = from, judge; (judge = judges[index]); index++) {
    const answer = ask(judge, subject);
    if (answer instanceof Promise) return decideLater(answer, judges, ask, subject, index + 1);
    if (answer) return answer;
  }
  const names = judges.map(({ name }) => name).join(' or ');
  return {
    allow: false,
    rule: names ? `no rule in ${names} allows it` : 'no ACL is set that could allow it',
  };
}

async function decideLater<Subject>(
  answer: Answer,
  judges: readonly Judge[],
  ask: Ask<Subject>,
  subject: Subject,
  next: number,
): Promise<Decision> {
  // Under an audit nobody waits for this, so later gates may rename the subject meanwhile.
  const { topic, qos, retain, share } = subject as Publication & Subscription;
  return (await answer) ?? decide(judges, ask, { topic, qos, retain, share } as Subject, next);
}

function verdictOf({ allow, rule }: Decision): Verdict {
  return allow || { deny: rule };
}

type AclGates = Required<Pick<Handler, 'authPublish' | 'authDeliver' | 'authSubscribe' | 'authUnsubscribe'>>;

function gatesOf(
  sources: readonly AclSource[],
  applies: (client: Client) => boolean,
  wills?: LiveWills,
): AclGates {
  const key = Symbol('judges');
  // Made at the first question after the CONNACK, when the logins and the broker have had their say on who the client is. Null judges nothing.
  const judgesFor = (client: Client): Judge[] | null => {
    const known = client.state[key] as Judge[] | null | undefined;
    return known === undefined
      ? (client.state[key] = applies(client) ? judgesOf(client, sources) : null)
      : known;
  };
  const gate = <Subject>(client: Client, ask: Ask<Subject>, subject: Subject): Gate => {
    const judges = judgesFor(client);
    if (!judges) return undefined;
    const decision = decide(judges, ask, subject);
    return decision instanceof Promise ? decision.then(verdictOf) : verdictOf(decision);
  };
  const gateWill = (client: Client, { topic, qos, retain }: Publication): Gate => {
    if (!applies(client)) return undefined;
    const judges = judgesOf(client, sources);
    const judge = (): Decision | Promise<Decision> => decide(judges, askPublish, { topic, qos, retain });
    return Promise.resolve(wills ? wills.judge(client, judge) : judge()).then(verdictOf);
  };
  return {
    authPublish: (client, message) =>
      message.will ? gateWill(client, message) : gate(client, askPublish, message),
    authDeliver: (client, message) => gate(client, askDeliver, message),
    authSubscribe: (client, subscription) => gate(client, askSubscribe, subscription),
    authUnsubscribe(client, subscription): void {
      for (const judge of judgesFor(client) ?? []) judge.unsubscribe?.(subscription);
    },
  };
}

/** For a login handler: a client's own `acl` holds even if no ACL handler is in the stack. */
export function ownRightsGates(): AclGates {
  return gatesOf([], (client) => rightsOf(client)?.acl !== undefined && !client.state[HAS_ACL_HANDLER]);
}

export function aclHandler(sources: readonly AclSource[]): AclHandler {
  const files = sources.flatMap(({ file }) => file ?? []);
  const wills = files.length > 0 ? new LiveWills() : undefined;
  for (const file of files) file.onChange(() => wills?.reviewAll());
  return {
    ...gatesOf(sources, () => true, wills),
    ...wills?.observers,
    [SOURCES]: sources,
    name: 'acl',
    authConnect(client): void {
      client.state[HAS_ACL_HANDLER] = true;
    },
    reload(): void {
      for (const file of files) file.reload();
    },
  };
}

/** Superuser, then the client's own `acl`, then these in order. The first decision wins; with none, it denies. */
export function firstAcl(acls: readonly AclHandler[]): AclHandler {
  return aclHandler(acls.flatMap((acl) => acl[SOURCES]));
}
