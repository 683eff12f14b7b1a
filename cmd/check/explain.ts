import { type Client, isValidFilter, type Message, type Verdict } from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { askPublish, askSubscribe, decide, judgesOf } from '../../lib/handlers/acl/first-acl.js';
import { SOURCES } from '../../lib/handlers/acl/source.js';
import { ClientView } from '../../lib/relay/client.js';
import { splitShare } from '../../lib/wire/topic-filter.js';
import type { Finding } from '../check.js';
import type { Plan } from '../service/plan.js';

export interface Question {
  readonly user: string | undefined;
  readonly clientId: string | undefined;
  readonly action: 'publish' | 'subscribe';
  readonly topic: string;
}

/** The first denial by a prefix, if any. They edit `message` as they would a real one. */
async function applyRewrites(
  { builtIns }: Plan,
  client: Client,
  message: Message,
): Promise<string | undefined> {
  const request = {
    clientId: client.id,
    username: client.username,
    password: undefined,
    keepalive: 0,
    clean: true,
    properties: {},
  };
  for (const handler of builtIns.rewrites) {
    const verdict: Verdict = await handler.authConnect?.(client, request);
    if (typeof verdict === 'object') return verdict.deny;
    await handler.authPublish?.(client, message);
  }
  return undefined;
}

/** What the ACL and the prefixes would do with one publish or subscription of a client that has logged in. */
export async function explain(
  plan: Plan,
  settings: Settings,
  { user, clientId = '', action, topic: asked }: Question,
): Promise<Finding> {
  const isPublish = action === 'publish';
  if (isPublish ? /^$|[+#]/.test(asked) : !isValidFilter(asked))
    throw new Error(`${asked} is not valid to ${action} to`);
  const { prefix, share, topic } = isPublish
    ? { prefix: '', share: undefined, topic: asked }
    : splitShare(asked);
  const peer = { address: '127.0.0.1', port: 0, transport: 'tcp' } as const;
  const client = new ClientView(
    peer,
    { clientId, username: user, version: 4, keepalive: 0 },
    { fail: (): void => undefined },
  );
  const message: Message = {
    topic,
    qos: 0,
    retain: false,
    dup: false,
    will: false,
    payload: Buffer.alloc(0),
    properties: {},
  };

  const { acl } = plan.builtIns;
  const judges = acl && judgesOf(client, acl[SOURCES]);
  const { allow, rule } = !judges
    ? { allow: true, rule: 'no ACL is set' }
    : await (isPublish
        ? decide(judges, askPublish, message)
        : decide(judges, askSubscribe, { topic, qos: 0, share }));
  const refusal = await applyRewrites(plan, client, message);

  const who = user ?? 'an anonymous client';
  if (refusal !== undefined) return { isGood: false, lines: [`denied: ${who} may not connect (${refusal})`] };
  const notes: [boolean, string][] = [
    [allow && message.topic !== topic, `The broker gets ${prefix}${message.topic}.`],
    [allow && !isPublish && acl !== undefined && /[+#]/.test(topic), 'Each delivery is checked too.'],
    [!allow && settings.AUDIT_ONLY, 'In audit-only mode, this is logged and goes through.'],
    [plan.custom.length > 0, 'The handler modules were not asked.'],
    [
      plan.builtIns.names.some((name) => /JWT|login webhook/.test(name)),
      "A login's own acl would come first.",
    ],
  ];
  const verdict = `${allow ? 'allowed' : 'denied'}: ${who} may${allow ? '' : ' not'} ${action} to ${asked} (${rule})`;
  return { isGood: allow, lines: [verdict, ...notes.filter(([applies]) => applies).map(([, note]) => note)] };
}
