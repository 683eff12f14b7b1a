import type { Client, FilterDecision, Handler, Packet, ProxyOptions } from '../../api.js';
import type { Standing } from '../../capture/format.js';
import { withSentNames } from '../../capture/guesses.js';
import type { RecordedClient, RecordedEvent } from '../../capture/read/recorded.js';
import { matchesName } from '../../names/filters.js';
import { policyOf } from '../../policy/client-state.js';
import { type Kind, Usage } from '../suggest-acl/usage.js';
import { encodeConnect, encodePacket } from '../../wire/codec.js';
import { frameOf } from '../../wire/frame.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { joinShare, splitShare } from '../../wire/topic-filter.js';
import { type Played, Rehearsal, Stage } from './simulator.js';

const MAX_GROUPS = 200;
const MAX_UNANSWERED = 1000;
const PLAYED = ['connect', 'publish', 'subscribe', 'unsubscribe'];
const KINDS: Partial<Record<string, Kind>> = {
  publish: 'publishes',
  will: 'wills',
  subscribe: 'subscriptions',
  deliver: 'deliveries',
};

type Step = () => unknown;

/** Like results, with the first as an example. */
export interface Group {
  readonly result: 'denied' | 'changed' | 'failed' | 'not checked';
  readonly why: string;
  readonly example: string;
  count: number;
}

const MAX_MOVES = 256;

interface Move {
  readonly recorded: string;
  /** How the recorded filter starts, and what stands there now. The rest is the same. */
  readonly from: string;
  readonly to: string;
}

/**
 * A capture has deliveries under the names that its subscriptions had at the broker. If a prefix or a rename has been
 * added or removed since, today's broker would use other names. These follow from how each filter has moved.
 */
class Moves {
  private readonly moves = new Map<string, Move>();

  note(recorded: string, today: string): void {
    const [from, to] = [recorded.split('/'), today.split('/')];
    let shared = 0;
    while (shared < Math.min(from.length, to.length) && from.at(-1 - shared) === to.at(-1 - shared)) shared++;
    const head = (levels: string[]): string =>
      levels.slice(0, levels.length - shared).join('/') + (shared > 0 && shared < levels.length ? '/' : '');
    if (this.moves.size < MAX_MOVES && !/[+#]/.test(head(to)))
      this.moves.set(recorded, { recorded, from: head(from), to: head(to) });
  }

  /** The broker's name today for a recorded delivery, if a filter that was noted brings it. */
  follow(topic: string): string | undefined {
    for (const { recorded, from, to } of this.moves.values())
      if (topic.startsWith(from) && matchesName(recorded, topic)) return to + topic.slice(from.length);
    return undefined;
  }
}

interface Part {
  rehearsal: Rehearsal;
  readonly moves: Moves;
}

function connectOf({ id: clientId, username, protocolVersion }: Client): Buffer {
  return encodeConnect({ clientId, username, clean: clientId === '' }, protocolVersion);
}

function isAcceptance(connack: Packet | undefined): boolean {
  return connack?.cmd === 'connack' && (connack.reasonCode ?? connack.returnCode) === 0;
}

/** Rehearses recorded traffic, and sums up what would become of it. Tell it of packets, wait for each `pause`, then `finish`. */
export class DryRun {
  checked = 0;
  readonly groups = new Map<string, Group>();
  /** What was denied for want of a grant. */
  readonly ungranted = new Usage();
  private readonly stage: Stage;
  private readonly steps: Step[] = [];
  /** A login's steps wait for its answer, since the will and the packets of a refused one never came to anything. */
  private readonly unanswered = new Map<RecordedClient, Step[]>();
  private readonly refused = new WeakSet<Client>();
  private readonly parts = new WeakMap<Client, Part>();
  private connecting: Client | undefined;
  private applied: string[] = [];

  /** `ownNames` are those of the operator's handlers, which may judge a password that no capture has. */
  constructor(
    options: ProxyOptions,
    private readonly ownNames: readonly (string | undefined)[],
  ) {
    const login: Handler = {
      authConnect: (client): void => {
        client.username = this.connecting?.username;
        policyOf(client).tracer = { applied: (label): void => void this.applied.push(label) };
      },
    };
    this.stage = new Stage({ ...options, handlers: [login, ...(options.handlers ?? [])] });
  }

  standing(client: RecordedClient, standing: Standing): void {
    for (const subscription of withSentNames(standing))
      this.steps.push(() => this.subscribe(client, { ...subscription, asked: joinShare(subscription) }));
  }

  packet(client: RecordedClient, event: RecordedEvent): void {
    const { type, outcome, isShortened, topic = '' } = event;
    if (type === 'connack') this.answered(client, isAcceptance(event.packet));
    if (outcome === 'generated' || !PLAYED.includes(type) || this.refused.has(client)) return;
    if (!client.isKnown) this.note('not checked', 'the capture lacks their CONNECT', client, topic);
    else if (isShortened) this.note('not checked', 'the capture has only their start', client, topic);
    else if (event.defect && !event.packet) this.note('not checked', 'they are malformed', client, topic);
    else if (type === 'connect') this.unanswered.set(client, [(): unknown => this.connect(client, event)]);
    else if (type === 'publish') this.plan(client, () => this.message(client, event));
    else
      for (const decision of event.filterDecisions ?? [])
        this.plan(client, () =>
          type === 'subscribe' ? this.subscribe(client, decision) : this.unsubscribe(client, decision.asked),
        );
  }

  disconnect(client: RecordedClient): void {
    this.answered(client, false);
    this.steps.push(() => this.parts.get(client)?.rehearsal.end());
  }

  /** Logins that the capture ends on count as passed. */
  async finish(): Promise<void> {
    for (const client of this.unanswered.keys()) this.answered(client, true);
    await this.pause();
  }

  readonly pause = async (): Promise<void> => {
    for (const step of this.steps.splice(0)) await step();
  };

  private plan(client: RecordedClient, step: Step): void {
    const waiting = this.unanswered.get(client);
    if (!waiting) this.steps.push(step);
    else if (waiting.push(step) > MAX_UNANSWERED) this.answered(client, true);
  }

  private answered(client: RecordedClient, isAccepted: boolean): void {
    const waiting = this.unanswered.get(client);
    if (!waiting) return;
    this.unanswered.delete(client);
    if (!isAccepted) this.refused.add(client);
    this.steps.push(...(isAccepted ? waiting : [(): unknown => this.connect(client)]));
  }

  private async connect(client: RecordedClient, event?: RecordedEvent): Promise<Part> {
    const { rehearsal, played } = await this.open(client, event?.bytes ?? connectOf(client));
    const part = { rehearsal, moves: new Moves() };
    this.parts.set(client, part);
    const will = event?.packet?.cmd === 'connect' ? event.packet.will : undefined;
    const [denial] = played.denials;
    if (denial?.action === 'connect' && this.ownNames.includes(denial.handler)) {
      this.note('not checked', `${denial.handler} refuses them, and a capture has no passwords`, client, '');
      return part;
    }
    const after = played.event?.after;
    const isWillChanged = after?.cmd === 'connect' && JSON.stringify(after.will) !== JSON.stringify(will);
    const isWill = will !== undefined && (denial?.action === 'will' || (!denial && isWillChanged));
    if (will && denial?.action !== 'connect') this.checked++;
    const isChanged = isWillChanged || rehearsal.client?.target !== undefined;
    this.judge(isWill ? 'will' : 'connect', client, isWill ? will.topic : '', {
      rehearsal,
      played,
      isChanged,
    });
    return part;
  }

  private async open(client: Client, connect: Buffer): Promise<{ rehearsal: Rehearsal; played: Played }> {
    const { address, port, transport } = (this.connecting = client);
    const rehearsal = new Rehearsal(this.stage);
    this.applied = [];
    return { rehearsal, played: await rehearsal.connect({ address, port, transport }, connect, client) };
  }

  /** Undefined for a client that is not let in. One that was closed later comes back, as it would. */
  private async partOf(client: RecordedClient): Promise<Part | undefined> {
    const part = this.parts.get(client) ?? (await this.connect(client));
    if (part.rehearsal.client && part.rehearsal.close)
      part.rehearsal = (await this.open(client, connectOf(client))).rehearsal;
    this.applied = [];
    return part.rehearsal.client && part;
  }

  private async message(
    client: RecordedClient,
    { direction, bytes, topic: recorded = '' }: RecordedEvent,
  ): Promise<void> {
    const part = await this.partOf(client);
    if (!part) return;
    const { rehearsal, moves } = part;
    const followed = direction === 'uplink' ? recorded : moves.follow(recorded);
    const topic = followed ?? recorded;
    if (topic === '') {
      this.note('not checked', 'the capture lacks the topic of their alias', client, '');
      return;
    }
    // With its whole topic, since the packet that set its alias may not have been played.
    const header = new PublishHeader(client.protocolVersion).read(frameOf(bytes));
    const edits = { topic, retain: header.retain, properties: undefined, payload: undefined };
    const played = await rehearsal.play(direction, rewritePublish(frameOf(bytes), header, edits));
    if (followed === undefined && played.denials[0]?.handler === 'topic-prefix')
      this.note(
        'not checked',
        'no subscription in the capture tells their name under the prefix',
        client,
        topic,
      );
    else this.judge(direction === 'uplink' ? 'publish' : 'deliver', client, topic, { rehearsal, played });
  }

  /** `sent` is the filter as the recorded broker got it. */
  private async subscribe(
    client: RecordedClient,
    { asked, sent, qos }: Pick<FilterDecision, 'asked' | 'sent' | 'qos'>,
  ): Promise<void> {
    const part = await this.partOf(client);
    if (!part) return;
    const { rehearsal, moves } = part;
    const packet: Packet = {
      cmd: 'subscribe',
      messageId: 1,
      subscriptions: [{ topic: asked, qos }],
    };
    const played = await rehearsal.play('uplink', encodePacket(packet, client.protocolVersion));
    const today = played.event?.filterDecisions?.[0]?.sent;
    if (sent !== undefined && today !== undefined)
      moves.note(splitShare(sent).topic, splitShare(today).topic);
    this.judge('subscribe', client, splitShare(asked).topic, { rehearsal, played });
  }

  /** It bears on what follows, and is itself counted only if it is refused. */
  private async unsubscribe(client: RecordedClient, filter: string): Promise<void> {
    const rehearsal = (await this.partOf(client))?.rehearsal;
    if (!rehearsal) return;
    const packet: Packet = { cmd: 'unsubscribe', messageId: 1, unsubscriptions: [filter] };
    const played = await rehearsal.play('uplink', encodePacket(packet, client.protocolVersion));
    if (played.denials.length > 0 || rehearsal.close)
      this.judge('unsubscribe', client, splitShare(filter).topic, { rehearsal, played });
  }

  private judge(
    action: string,
    client: RecordedClient,
    topic: string,
    { rehearsal, played, isChanged }: { rehearsal: Rehearsal; played: Played; isChanged?: boolean },
  ): void {
    const [{ close }, { event, denials }] = [rehearsal, played];
    const denial = denials[0]?.reason ?? (close?.code === 'denied' ? close.message : undefined);
    this.checked++;
    const [first, kind] = [denials[0], KINDS[action]];
    // One more line in the ACL file would allow it. No line outweighs a deny, a rule or a handler.
    if (first?.kind === 'no-grant' && kind)
      this.ungranted.use(client, kind, action === 'deliver' ? (first.topic ?? topic) : topic);
    if (denial !== undefined) this.note('denied', `${action}: ${denial}`, client, topic);
    else if (close) this.note('failed', close.message, client, topic);
    else if (this.applied.length > 0 && (isChanged ?? event?.outcome === 'rewritten'))
      this.note('changed', `${action}: ${this.applied.join('; ')}`, client, topic);
  }

  private note(result: Group['result'], cause: string, { id }: Client, topic: string): void {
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
