import type { Client, FilterDecision, Handler, Packet, ProxyOptions } from '../../api.js';
import type { PriorState } from '../../capture/format.js';
import { withSentNames } from '../../capture/guesses.js';
import type { RecordedClient, RecordedEvent } from '../../capture/read/recorded.js';
import { matchesName } from '../../names/filters.js';
import { identityOf, policyOf } from '../../policy/client-state.js';
import { type Kind, Usage } from '../suggest-acl/usage.js';
import { encodeConnect, encodePacket } from '../../wire/codec.js';
import { bytesOf, frameOf } from '../../wire/frame.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { joinShare, splitShare } from '../../wire/topic-filter.js';
import { type PacketResult, SimulatedConnection, Simulator } from './simulator.js';

const MAX_GROUPS = 200;
const MAX_STEPS_BEFORE_CONNACK = 1000;
const SIMULATED_TYPES = ['connect', 'publish', 'subscribe', 'unsubscribe'];
const KIND_BY_ACTION: Partial<Record<string, Kind>> = {
  publish: 'publishes',
  will: 'wills',
  subscribe: 'subscriptions',
  deliver: 'deliveries',
};

type Step = () => unknown;

/** Results that have the same cause. The first one is kept as an example. */
export interface Group {
  readonly result: 'denied' | 'changed' | 'failed' | 'not checked';
  readonly why: string;
  readonly example: string;
  count: number;
}

const MAX_RENAMES = 256;

interface Rename {
  readonly recorded: string;
  /**
   * The start of the recorded filter, and what replaces it under the current settings. The rest of the filter is
   * unchanged.
   */
  readonly from: string;
  readonly to: string;
}

/**
 * A capture stores each delivery under the topic that the broker used at the time. If a prefix or a rename has been
 * added or removed since, the broker would now use another topic. This class derives that topic from how the client's
 * filters changed.
 */
class TopicRenames {
  private readonly renames = new Map<string, Rename>();

  add(recorded: string, current: string): void {
    const from = recorded.split('/');
    const to = current.split('/');
    let shared = 0;
    while (shared < Math.min(from.length, to.length) && from.at(-1 - shared) === to.at(-1 - shared)) shared++;
    const head = (levels: string[]): string =>
      levels.slice(0, levels.length - shared).join('/') + (shared > 0 && shared < levels.length ? '/' : '');
    if (this.renames.size < MAX_RENAMES && !/[+#]/.test(head(to)))
      this.renames.set(recorded, { recorded, from: head(from), to: head(to) });
  }

  /** The topic that the broker would now use for a recorded delivery. Undefined if no known filter matches it. */
  currentName(topic: string): string | undefined {
    for (const { recorded, from, to } of this.renames.values())
      if (topic.startsWith(from) && matchesName(recorded, topic)) return to + topic.slice(from.length);
    return undefined;
  }
}

interface SimulatedClient {
  connection: SimulatedConnection;
  readonly renames: TopicRenames;
}

function connectOf({ id: clientId, username, protocolVersion }: Client): Buffer {
  return encodeConnect({ clientId, username, clean: clientId === '' }, protocolVersion);
}

/** An empty object that calls `onUse` whenever it is read. */
function watchedClaims(onUse: () => void): Client['claims'] {
  const noProperty = (): undefined => {
    onUse();
  };
  const noKeys = (): string[] => {
    onUse();
    return [];
  };
  return new Proxy({}, { get: noProperty, getOwnPropertyDescriptor: noProperty, ownKeys: noKeys });
}

function isAcceptance(connack: Packet | undefined): boolean {
  return connack?.cmd === 'connack' && (connack.reasonCode ?? connack.returnCode) === 0;
}

/**
 * Runs recorded traffic through the current settings, and summarises what would be denied or changed. `packet` only
 * queues work: await `pause` regularly to run it, and `finish` at the end.
 */
export class DryRun {
  checked = 0;
  readonly groups = new Map<string, Group>();
  /** The uses that were denied only because no ACL line grants them. */
  readonly ungranted = new Usage();
  private readonly simulator: Simulator;
  private readonly steps: Step[] = [];
  /**
   * A client's steps are held until its recorded CONNACK, because the will and packets of a refused client never took
   * effect.
   */
  private readonly awaitingConnack = new Map<RecordedClient, Step[]>();
  private readonly refused = new WeakSet<Client>();
  private readonly simulatedClients = new WeakMap<Client, SimulatedClient>();
  /** The clients whose claims a check has tried to read. */
  private readonly needingClaims = new WeakSet<Client>();
  private connecting: Client | undefined;
  /** The labels of the rules that were applied to the current packet. */
  private applied: string[] = [];

  /**
   * `customHandlerNames` names the operator's own handlers. They may check passwords, which captures do not contain.
   */
  constructor(
    options: ProxyOptions,
    private readonly customHandlerNames: readonly (string | undefined)[],
  ) {
    const login: Handler = {
      authConnect: (client): void => {
        if (this.connecting) this.logIn(client, this.connecting);
        policyOf(client).tracer = { applied: (label): void => void this.applied.push(label) };
      },
    };
    this.simulator = new Simulator({ ...options, handlers: [login, ...(options.handlers ?? [])] });
  }

  priorState(client: RecordedClient, priorState: PriorState): void {
    for (const subscription of withSentNames(priorState))
      this.steps.push(() => this.subscribe(client, { ...subscription, asked: joinShare(subscription) }));
  }

  packet(client: RecordedClient, event: RecordedEvent): void {
    const { type, outcome, isShortened, topic = '' } = event;
    if (type === 'connack') this.onConnack(client, isAcceptance(event.packet));
    if (outcome === 'generated' || !SIMULATED_TYPES.includes(type) || this.refused.has(client)) return;
    if (!client.isKnown) this.addResult('not checked', 'the capture lacks their CONNECT', client, topic);
    else if (isShortened) this.addResult('not checked', 'the capture has only their start', client, topic);
    else if (event.defect && !event.packet)
      this.addResult('not checked', 'they are malformed', client, topic);
    else if (type === 'connect')
      this.awaitingConnack.set(client, [(): unknown => this.connect(client, event)]);
    else if (type === 'publish') this.enqueue(client, () => this.message(client, event));
    else
      for (const decision of event.filterDecisions ?? [])
        this.enqueue(client, () =>
          type === 'subscribe' ? this.subscribe(client, decision) : this.unsubscribe(client, decision.asked),
        );
  }

  disconnect(client: RecordedClient): void {
    this.onConnack(client, false);
    this.steps.push(() => this.simulatedClients.get(client)?.connection.end());
  }

  /** Runs the remaining steps. Clients whose CONNACK comes after the end of the capture count as accepted. */
  async finish(): Promise<void> {
    for (const client of this.awaitingConnack.keys()) this.onConnack(client, true);
    await this.pause();
  }

  readonly pause = async (): Promise<void> => {
    for (const step of this.steps.splice(0)) await step();
  };

  /** Gives a simulated client the recorded identity. Captures leave claims out, so any use of them is noted. */
  private logIn(client: Client, recorded: Client): void {
    const { username, authMethod, roles } = recorded;
    client.username = username;
    // The roles of other clients came from `member` lines, which the ACL file now gives afresh.
    if (authMethod === undefined || authMethod === 'password') {
      identityOf(client).logIn({ authMethod, claims: {}, roles: [] });
      return;
    }
    const claims = watchedClaims(() => this.needingClaims.add(recorded));
    identityOf(client).logIn({ authMethod, claims, roles });
  }

  private enqueue(client: RecordedClient, step: Step): void {
    const waiting = this.awaitingConnack.get(client);
    if (!waiting) this.steps.push(step);
    else if (waiting.push(step) > MAX_STEPS_BEFORE_CONNACK) this.onConnack(client, true);
  }

  private onConnack(client: RecordedClient, isAccepted: boolean): void {
    const waiting = this.awaitingConnack.get(client);
    if (!waiting) return;
    this.awaitingConnack.delete(client);
    if (!isAccepted) this.refused.add(client);
    this.steps.push(...(isAccepted ? waiting : [(): unknown => this.connect(client)]));
  }

  private async connect(client: RecordedClient, event?: RecordedEvent): Promise<SimulatedClient> {
    const { connection, result } = await this.open(client, event?.bytes ?? connectOf(client));
    const simulated = { connection, renames: new TopicRenames() };
    this.simulatedClients.set(client, simulated);
    const will = event?.packet?.cmd === 'connect' ? event.packet.will : undefined;
    const [denial] = result.denials;
    if (denial?.action === 'connect' && this.customHandlerNames.includes(denial.handler)) {
      this.addResult(
        'not checked',
        `${denial.handler} refuses them, and a capture has no passwords`,
        client,
        '',
      );
      return simulated;
    }
    const after = result.event?.after;
    const isWillChanged = after?.cmd === 'connect' && JSON.stringify(after.will) !== JSON.stringify(will);
    const isWill = will !== undefined && (denial?.action === 'will' || (!denial && isWillChanged));
    if (will && denial?.action !== 'connect') this.checked++;
    const isChanged = isWillChanged || connection.client?.target !== undefined;
    this.classify(isWill ? 'will' : 'connect', client, isWill ? will.topic : '', {
      connection,
      result,
      isChanged,
    });
    return simulated;
  }

  private async open(
    client: Client,
    connect: Buffer,
  ): Promise<{ connection: SimulatedConnection; result: PacketResult }> {
    const { address, port, transport } = (this.connecting = client);
    const connection = new SimulatedConnection(this.simulator);
    this.applied = [];
    return { connection, result: await connection.connect({ address, port, transport }, connect, client) };
  }

  /**
   * Returns undefined if the client is refused. A client that was accepted and later closed reconnects, as a real one
   * would.
   */
  private async simulatedClientFor(client: RecordedClient): Promise<SimulatedClient | undefined> {
    const simulated = this.simulatedClients.get(client) ?? (await this.connect(client));
    if (simulated.connection.client && simulated.connection.close)
      simulated.connection = (await this.open(client, connectOf(client))).connection;
    this.applied = [];
    return simulated.connection.client && simulated;
  }

  private async message(
    client: RecordedClient,
    { direction, bytes, topic: recorded = '' }: RecordedEvent,
  ): Promise<void> {
    const simulated = await this.simulatedClientFor(client);
    if (!simulated) return;
    const { connection, renames } = simulated;
    const renamed = direction === 'uplink' ? recorded : renames.currentName(recorded);
    const topic = renamed ?? recorded;
    if (topic === '') {
      this.addResult('not checked', 'the capture lacks the topic of their alias', client, '');
      return;
    }
    // Send the full topic, because the packet that defined its alias may not have been simulated.
    const header = new PublishHeader(client.protocolVersion).read(frameOf(bytes));
    const edits = { topic, retain: header.retain, properties: undefined, payload: undefined };
    const result = await connection.play(direction, bytesOf(rewritePublish(frameOf(bytes), header, edits)));
    if (renamed === undefined && result.denials[0]?.handler === 'topic-prefix')
      this.addResult(
        'not checked',
        'no subscription in the capture shows which topic they would have under the prefix',
        client,
        topic,
      );
    else this.classify(direction === 'uplink' ? 'publish' : 'deliver', client, topic, { connection, result });
  }

  /** `sent` is the filter that the broker received when the capture was made. */
  private async subscribe(
    client: RecordedClient,
    { asked, sent, qos }: Pick<FilterDecision, 'asked' | 'sent' | 'qos'>,
  ): Promise<void> {
    const simulated = await this.simulatedClientFor(client);
    if (!simulated) return;
    const { connection, renames } = simulated;
    const packet: Packet = {
      cmd: 'subscribe',
      messageId: 1,
      subscriptions: [{ topic: asked, qos }],
    };
    const result = await connection.play('uplink', encodePacket(packet, client.protocolVersion));
    const current = result.event?.filterDecisions?.[0]?.sent;
    if (sent !== undefined && current !== undefined)
      renames.add(splitShare(sent).topic, splitShare(current).topic);
    this.classify('subscribe', client, splitShare(asked).topic, { connection, result });
  }

  /** An UNSUBSCRIBE is simulated because it affects later packets. It is counted only if it is refused. */
  private async unsubscribe(client: RecordedClient, filter: string): Promise<void> {
    const connection = (await this.simulatedClientFor(client))?.connection;
    if (!connection) return;
    const packet: Packet = { cmd: 'unsubscribe', messageId: 1, unsubscriptions: [filter] };
    const result = await connection.play('uplink', encodePacket(packet, client.protocolVersion));
    if (result.denials.length > 0 || connection.close)
      this.classify('unsubscribe', client, splitShare(filter).topic, { connection, result });
  }

  private classify(
    action: string,
    client: RecordedClient,
    topic: string,
    {
      connection,
      result,
      isChanged,
    }: { connection: SimulatedConnection; result: PacketResult; isChanged?: boolean },
  ): void {
    if (this.needingClaims.has(client)) {
      this.addResult('not checked', 'their checks use claims, which captures do not contain', client, topic);
      return;
    }
    const { close } = connection;
    const { event, denials } = result;
    const denial = denials[0]?.reason ?? (close?.code === 'denied' ? close.message : undefined);
    this.checked++;
    const first = denials[0];
    const kind = KIND_BY_ACTION[action];
    // Only a missing grant can be fixed by adding an ACL line. No line overrides a `deny`, a rule or a handler.
    if (first?.kind === 'no-grant' && kind)
      this.ungranted.use(client, kind, action === 'deliver' ? (first.topic ?? topic) : topic);
    if (denial !== undefined) this.addResult('denied', `${action}: ${denial}`, client, topic);
    else if (close) this.addResult('failed', close.message, client, topic);
    else if (this.applied.length > 0 && (isChanged ?? event?.outcome === 'rewritten'))
      this.addResult('changed', `${action}: ${this.applied.join('; ')}`, client, topic);
  }

  private addResult(result: Group['result'], cause: string, { id }: Client, topic: string): void {
    const why =
      this.groups.has(result + cause) || this.groups.size < MAX_GROUPS ? cause : 'for other reasons';
    const group = this.groups.get(result + why) ?? {
      result,
      why,
      example: `${id} ${topic}`.trim(),
      count: 0,
    };
    this.groups.set(result + why, group);
    group.count++;
  }
}
