import type { Client, Handler, Packet, ProxyOptions } from '../api.js';
import { filtersIn, type RecordedFilter, sortFilters } from '../capture/filters.js';
import type { NotedSubscription, Standing } from '../capture/format.js';
import type { RecordedClient, RecordedEvent } from '../capture/read/recorded.js';
import { trace } from '../handlers/trace.js';
import { encodePacket } from '../wire/codec.js';
import { frameOf } from '../wire/frame.js';
import { PublishHeader, rewritePublish } from '../wire/publish.js';
import { Moves } from './moves.js';
import { type Played, Rehearsal, Stage } from './rehearsal.js';

const MAX_GROUPS = 200;
const PLAYED = ['connect', 'publish', 'subscribe'];

/** Like results, with the first as an example. */
export interface Group {
  readonly result: 'denied' | 'changed' | 'failed' | 'not checked';
  readonly why: string;
  readonly example: string;
  count: number;
}

interface Part {
  rehearsal: Rehearsal;
  readonly moves: Moves;
}

function connectOf({ id: clientId, username, protocolVersion }: Client): Buffer {
  const protocolId = protocolVersion === 3 ? 'MQIsdp' : 'MQTT';
  const connect: Packet = {
    cmd: 'connect',
    protocolId,
    protocolVersion,
    clientId,
    username,
    clean: clientId === '',
  };
  return encodePacket(connect, protocolVersion);
}

function written({ topic, share }: NotedSubscription): string {
  if (share === undefined) return topic;
  return share === '$queue' || share === '$local' ? `${share}/${topic}` : `$share/${share}/${topic}`;
}

/** Rehearses recorded traffic, and sums up what would become of it. Tell it of packets, then wait for `pause`. */
export class DryRun {
  checked = 0;
  readonly groups = new Map<string, Group>();
  private readonly stage: Stage;
  private readonly steps: (() => unknown)[] = [];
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
        trace(client, { applied: (label) => this.applied.push(label) });
      },
    };
    this.stage = new Stage({ ...options, handlers: [login, ...(options.handlers ?? [])] });
  }

  standing(client: RecordedClient, { asked, granted }: Standing): void {
    const sent = asked.length === granted.length ? granted : [];
    for (const [index, filter] of asked.entries())
      this.steps.push(() => this.subscribe(client, { ...filter, filter: written(filter) }, sent[index]));
  }

  packet(client: RecordedClient, event: RecordedEvent): void {
    const { type, outcome, isShortened, topic = '' } = event;
    if (outcome === 'generated' || !PLAYED.includes(type)) return;
    if (!client.isKnown) this.note('not checked', 'the capture lacks their CONNECT', client, topic);
    else if (isShortened) this.note('not checked', 'the capture has only their start', client, topic);
    else if (type === 'connect') this.steps.push(() => this.connect(client, event));
    else if (type === 'publish') this.steps.push(() => this.message(client, event));
    else {
      const allowed = sortFilters(event).allowed.map(({ filter }) => filter);
      const sent = filtersIn(event.after ?? event.packet);
      for (const filter of filtersIn(event.packet))
        this.steps.push(() => this.subscribe(client, filter, sent[allowed.indexOf(filter.filter)]));
    }
  }

  disconnect(client: Client): void {
    this.steps.push(() => this.parts.get(client)?.rehearsal.end());
  }

  readonly pause = async (): Promise<void> => {
    for (const step of this.steps.splice(0)) await step();
  };

  private async connect(client: Client, event?: RecordedEvent): Promise<Part> {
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
  private async partOf(client: Client): Promise<Part | undefined> {
    const part = this.parts.get(client) ?? (await this.connect(client));
    if (part.rehearsal.client && part.rehearsal.close)
      part.rehearsal = (await this.open(client, connectOf(client))).rehearsal;
    this.applied = [];
    return part.rehearsal.client && part;
  }

  private async message(
    client: Client,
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
  private async subscribe(client: Client, asked: RecordedFilter, sent?: NotedSubscription): Promise<void> {
    const part = await this.partOf(client);
    if (!part) return;
    const { rehearsal, moves } = part;
    const packet: Packet = {
      cmd: 'subscribe',
      messageId: 1,
      subscriptions: [{ topic: asked.filter, qos: asked.qos }],
    };
    const played = await rehearsal.play('uplink', encodePacket(packet, client.protocolVersion));
    const [today] = played.denials.length > 0 ? [] : filtersIn(played.event?.after ?? played.event?.packet);
    if (sent && today) moves.note(sent.topic, today.topic);
    this.judge('subscribe', client, asked.topic, { rehearsal, played });
  }

  private judge(
    action: string,
    client: Client,
    topic: string,
    { rehearsal, played, isChanged }: { rehearsal: Rehearsal; played: Played; isChanged?: boolean },
  ): void {
    const [{ close }, { event, denials }] = [rehearsal, played];
    const denial = denials[0]?.reason ?? (close?.code === 'denied' ? close.message : undefined);
    this.checked++;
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
