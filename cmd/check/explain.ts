import {
  type AuthMethod,
  type Client,
  type Handler,
  isValidFilter,
  maskTokens,
  type Packet,
} from '../../lib/api.js';
import type { Settings } from '../../lib/config/settings.js';
import { identityOf, policyOf } from '../../lib/policy/client-state.js';
import { type Claims, rolesIn } from '../../lib/policy/claims.js';
import { describeIdentity } from '../../lib/policy/identity.js';
import { type Chain, checksOf, handlersOf } from '../../lib/service/chain.js';
import { relayOptions } from '../../lib/service/plan.js';
import { SimulatedConnection, Simulator } from '../../lib/tools/check/simulator.js';
import { previewPayload } from '../../lib/support/payload-preview.js';
import { encodePacket } from '../../lib/wire/codec.js';
import type { CheckResult } from './result.js';

export interface Question {
  readonly user: string | undefined;
  readonly clientId: string | undefined;
  readonly roles: readonly string[];
  readonly claims: Claims;
  /** If there is a user name, a role or a claim but no password, the built-in login is skipped, as if it had succeeded. */
  readonly password: Buffer | undefined;
  /** If there is no address, the address lists are skipped. */
  readonly address: string | undefined;
  readonly action: 'publish' | 'subscribe';
  readonly topic: string;
  readonly payload: Buffer | undefined;
  readonly retain: boolean;
}

/** The CONNECT, and the PUBLISH or SUBSCRIBE, that the client in question would send. */
function packetsFor({
  user,
  clientId = '',
  password,
  action,
  topic,
  payload,
  retain,
}: Question): [Packet, Packet] {
  if (action === 'publish' ? /^$|[+#]/.test(topic) : !isValidFilter(topic))
    throw new Error(`${topic} is not valid to ${action} to`);
  return [
    { cmd: 'connect', protocolVersion: 5, clientId, username: user ?? (password && ''), password },
    action === 'publish'
      ? { cmd: 'publish', topic, payload: payload ?? '', qos: 0, dup: false, retain }
      : { cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos: 0 }] },
  ];
}

/** The first configured login method that could have given the client its identity. */
function assumedMethod({ login }: Chain, hasClaims: boolean): AuthMethod | undefined {
  const methods = login?.internals.methods.map(({ authMethod }) => authMethod) ?? [];
  const likely: AuthMethod = hasClaims ? 'jwt' : 'password';
  return methods.includes(likely) ? likely : methods[0];
}

function topicIn(packet: Packet | undefined): string | undefined {
  if (packet?.cmd === 'subscribe') return packet.subscriptions[0]?.topic;
  return packet?.cmd === 'publish' ? packet.topic : undefined;
}

/** Describes a PUBLISH as the broker would receive it. */
function forwardedMessageLines(packet: Packet | undefined): string[] {
  if (packet?.cmd !== 'publish') return [];
  const { topic, retain, properties } = packet;
  const { format, preview } = previewPayload(Buffer.from(packet.payload), Infinity);
  return [
    `topic: ${topic}${retain ? ' (retained)' : ''}`,
    `payload: ${format === 'hex' ? '0x' : ''}${preview}`,
    ...(properties ? [`properties: ${JSON.stringify(properties)}`] : []),
  ];
}

/**
 * `mproxy check --publish` and `--subscribe`: runs a simulated client through the configured handlers, and reports
 * whether the action is allowed, and which rules apply.
 */
export async function explain(chain: Chain, settings: Settings, question: Question): Promise<CheckResult> {
  const { user, password, address, action, topic, claims } = question;
  const roles = [...new Set([...question.roles, ...rolesIn(claims, settings.ROLES_CLAIM)])];
  const hasClaims = roles.length > 0 || Object.keys(claims).length > 0;
  const isLoginTried = password !== undefined || (user === undefined && !hasClaims);
  // Unlike the connection's client, this is also set if the client is refused after its login.
  let asker: Client | undefined;
  let grant: string | undefined;
  const applied: string[] = [];
  const tracer: Handler = {
    authConnect(client): void {
      asker = client;
      if (!isLoginTried)
        identityOf(client).logIn({ authMethod: assumedMethod(chain, hasClaims), claims, roles });
      policyOf(client).tracer = {
        allowed: (rule): void => void (grant = rule),
        applied: (label): void => void applied.push(`applies: ${label}`),
      };
    },
  };
  const handlers = handlersOf({
    ...chain,
    accessLists: address === undefined ? [] : chain.accessLists,
    login: isLoginTried ? chain.login : undefined,
    audit: undefined,
  });
  const [connect, packet] = packetsFor(question);
  const connection = new SimulatedConnection(
    new Simulator({ ...relayOptions(settings), handlers: [tracer, ...handlers] }),
  );
  const peer = { address: address ?? '127.0.0.1', port: 0, transport: 'tcp' } as const;
  const connected = await connection.connect(peer, encodePacket(connect, 5));
  const { event, denials } = await connection.play('uplink', encodePacket(packet, 5));
  const [denial] = [...connected.denials, ...denials];
  const { client, close } = connection;
  connection.end();

  const name = asker?.username === '' ? undefined : asker?.username;
  const clientName =
    maskTokens(name ?? user) ?? (hasClaims || password ? 'the client' : 'an anonymous client');
  const isAllowed = event?.outcome === 'forwarded' || event?.outcome === 'rewritten';
  if (!isAllowed && !denial && close?.code !== 'denied')
    return { isGood: false, lines: [`failed: ${close?.message ?? ''}`] };

  const isCustom = chain.custom.some(({ name }) => name === denial?.handler);
  const reason = denial
    ? `${isCustom ? `${denial.handler}: ` : ''}${denial.reason}`
    : isAllowed
      ? (grant ?? 'no ACL is set')
      : (close?.message ?? '');
  const verdict = `${isAllowed ? 'allowed' : 'denied'}: ${clientName} may${isAllowed ? '' : ' not'} ${client ? `${action} to ${topic}` : 'connect'} (${reason})`;
  const forwardedTopic = topicIn(event?.after) ?? topic;
  const isAudited =
    settings.AUDIT_ONLY && !isAllowed && checksOf(chain).some(({ name }) => name === denial?.handler);
  const notes = [
    client &&
      client.roles.length > 0 &&
      denial?.kind !== 'no-grant' &&
      `identity: ${describeIdentity(client)}`,
    ...applied,
    client?.target && `Its broker is ${client.target}.`,
    forwardedTopic !== topic && `The broker gets ${forwardedTopic}.`,
    ...(isAllowed && (question.payload ?? applied[0])
      ? forwardedMessageLines(event.after ?? event.packet)
      : []),
    isAllowed && action === 'subscribe' && grant && /[+#]/.test(topic) && 'Each delivery is checked too.',
    isAudited && 'In audit-only mode, this is logged and goes through.',
    !client &&
      user === undefined &&
      denial?.handler === 'login' &&
      !password &&
      '--user names a user, and MPROXY_ALLOW_ANONYMOUS lets in clients without one.',
    !password && !client && isCustom && 'No password was sent; --password-stdin sends one.',
    !isLoginTried &&
      chain.login?.internals.methods.some(({ mayBringAcl }) => mayBringAcl) &&
      "A login's own acl would come first.",
  ];
  return { isGood: isAllowed, lines: [verdict, ...notes.filter((note) => typeof note === 'string')] };
}
