import type { Client, Gate, Handler, Subscription, Verdict } from '../../api.js';
import { Enforcement, ENFORCEMENT } from '../audit.js';
import { LiveWills } from './live-wills.js';
import { rightsOf } from './own-rights.js';
import { traced } from './trace.js';
import {
  type AclHandler,
  type AclSource,
  type Answer,
  type Decision,
  type ClientAcl,
  type Publication,
  SOURCES,
} from './source.js';

/** Set for a client whom an ACL handler checks, so that a login handler leaves that client's own `acl` to it. */
const HAS_ACL_HANDLER = Symbol('has an ACL handler');

const SUPERUSER: Decision = { allow: true, rule: 'superuser' };
const allowAll = (): Decision => SUPERUSER;
const SUPERUSER_ACL: ClientAcl = {
  name: 'superuser',
  publish: allowAll,
  deliver: allowAll,
  subscribe: allowAll,
};

type Ask<Subject> = (acl: ClientAcl, subject: Subject) => Answer;

const askPublish: Ask<Publication> = (acl, message) => acl.publish(message);
const askSubscribe: Ask<Subscription> = (acl, subscription) => acl.subscribe(subscription);
const askDeliver: Ask<Publication> = (acl, message) => acl.deliver(message);

function aclsOf(client: Client, sources: readonly AclSource[]): ClientAcl[] {
  const { isSuperuser, acl } = rightsOf(client) ?? {};
  const acls = isSuperuser
    ? [SUPERUSER_ACL]
    : (acl ? [acl, ...sources] : sources).map((source) => source.forClient(client));
  return acls.map((one) => traced(client, one));
}

/** The first decision that any ACL has, or a denial. */
function decide<Subject>(
  acls: readonly ClientAcl[],
  ask: Ask<Subject>,
  subject: Subject,
  from = 0,
): Decision | Promise<Decision> {
  for (let index = from, acl; (acl = acls[index]); index++) {
    const answer = ask(acl, subject);
    if (answer instanceof Promise) return decideLater(answer, acls, ask, subject, index + 1);
    if (answer) return answer;
  }
  const names = acls.map(({ name }) => name).join(' or ');
  return {
    allow: false,
    rule: names ? `no rule in ${names} allows it` : 'no ACL is set that could allow it',
  };
}

async function decideLater<Subject>(
  answer: Answer,
  acls: readonly ClientAcl[],
  ask: Ask<Subject>,
  subject: Subject,
  next: number,
): Promise<Decision> {
  // Under an audit nobody waits for this, so later gates may rename the subject meanwhile.
  const { topic, qos, retain, share } = subject as Publication & Subscription;
  return (await answer) ?? decide(acls, ask, { topic, qos, retain, share } as Subject, next);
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
  const key = Symbol('acls');
  // Made at the first question after the CONNACK, when the logins and the broker have said who the client is.
  // Null checks nothing.
  const aclsFor = (client: Client): ClientAcl[] | null => {
    const known = client.state[key] as ClientAcl[] | null | undefined;
    return known === undefined
      ? (client.state[key] = applies(client) ? aclsOf(client, sources) : null)
      : known;
  };
  const gate = <Subject>(client: Client, ask: Ask<Subject>, subject: Subject): Gate => {
    const acls = aclsFor(client);
    if (!acls) return undefined;
    const decision = decide(acls, ask, subject);
    return decision instanceof Promise ? decision.then(verdictOf) : verdictOf(decision);
  };
  const gateWill = (client: Client, { topic, qos, retain }: Publication): Gate => {
    if (!applies(client)) return undefined;
    const acls = aclsOf(client, sources);
    const review = (): Decision | Promise<Decision> => decide(acls, askPublish, { topic, qos, retain });
    return Promise.resolve(wills ? wills.decide(client, review) : review()).then(verdictOf);
  };
  return {
    authPublish: (client, message) =>
      message.will ? gateWill(client, message) : gate(client, askPublish, message),
    authDeliver: (client, message) => gate(client, askDeliver, message),
    authSubscribe: (client, subscription) => gate(client, askSubscribe, subscription),
    authUnsubscribe(client, subscription): void {
      for (const acl of aclsFor(client) ?? []) acl.unsubscribe?.(subscription);
    },
  };
}

/** For a login handler: a client's own `acl` holds even if no ACL handler is in the stack. */
export function ownRightsGates(): AclGates {
  return gatesOf([], (client) => rightsOf(client)?.acl !== undefined && !client.state[HAS_ACL_HANDLER]);
}

export function aclHandler(sources: readonly AclSource[]): AclHandler {
  const files = sources.flatMap(({ file }) => file ?? []);
  const enforcement = new Enforcement();
  const wills = files.length > 0 ? new LiveWills(enforcement) : undefined;
  for (const file of files) file.onChange(() => wills?.reviewAll());
  return {
    ...gatesOf(sources, () => true, wills),
    ...wills?.observers,
    [ENFORCEMENT]: enforcement,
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
