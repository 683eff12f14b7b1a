import type { Client, ConnectRequest, Handler, Message, PacketEvent, Subscription } from '../api.js';
import { filtersIn } from '../capture/filters.js';
import type { NotedSubscription, Standing } from '../capture/format.js';
import type { RecordedClient, RecordedEvent } from '../capture/read/recorded.js';
import { traceRules } from '../handlers/rules/trace.js';
import type { GateChain, Ruling } from '../hooks/gate-chain.js';
import { Hooks } from '../hooks/hooks.js';
import { LazyMessage } from '../hooks/message.js';
import { willMessage } from '../relay/handshake/connect-gates.js';
import { describeError } from '../support/errors.js';
import { readConnect } from '../wire/connect.js';
import { frameOf } from '../wire/frame.js';
import { PublishHeader } from '../wire/publish.js';

const MAX_GROUPS = 200;
const LEFT = { code: 'client-closed', by: 'client', message: 'its recording ended' } as const;

/** Like results, with the first as an example. */
export interface Group {
  readonly result: 'denied' | 'changed' | 'failed' | 'not checked';
  readonly why: string;
  readonly example: string;
  count: number;
}

/** Puts recorded traffic through gates, and sums up what they would do. Tell it of packets, then wait for `pause`. */
export class DryRun {
  checked = 0;
  readonly groups = new Map<string, Group>();
  private readonly hooks: Hooks;
  private readonly steps: (() => Promise<void> | void)[] = [];
  private readonly isAdmitted = new WeakMap<Client, boolean>();
  private applied: string[] = [];

  constructor(handlers: readonly Handler[], timeout: number) {
    this.hooks = new Hooks(handlers, timeout);
  }

  standing(client: RecordedClient, { asked }: Standing): void {
    this.later(client, () => this.subscribe(client, asked));
  }

  packet(client: RecordedClient, event: RecordedEvent): void {
    const { type, outcome, isShortened, topic = '' } = event;
    if (outcome === 'generated' || (type !== 'connect' && type !== 'publish' && type !== 'subscribe')) return;
    if (!client.isKnown) this.note('not checked', 'the capture lacks their CONNECT', client, topic);
    else if (isShortened) this.note('not checked', 'the capture has only their start', client, topic);
    else if (type === 'subscribe') this.later(client, () => this.subscribe(client, filtersIn(event.packet)));
    else
      this.later(client, () => (type === 'connect' ? this.will(client, event) : this.message(client, event)));
  }

  disconnect(client: Client): void {
    this.steps.push(() => {
      if (this.isAdmitted.has(client)) this.hooks.disconnect.notify(client, LEFT);
    });
  }

  readonly pause = async (): Promise<void> => {
    for (const step of this.steps.splice(0)) await step();
  };

  private later(client: Client, step: () => Promise<void>): void {
    this.steps.push(async () => {
      try {
        if (!this.isAdmitted.has(client)) await this.connect(client);
        if (this.isAdmitted.get(client)) await step();
      } catch (error) {
        this.note('failed', describeError(error), client, '');
      }
    });
  }

  private async connect(client: Client): Promise<void> {
    const { id: clientId, username, keepalive } = client;
    const request: ConnectRequest = {
      clientId,
      username,
      password: undefined,
      keepalive,
      clean: true,
      properties: {},
      target: undefined,
    };
    this.isAdmitted.set(client, false);
    traceRules(client, (label) => this.applied.push(label));
    const refusal = await this.judge(
      'connect',
      this.hooks.authConnect,
      client,
      request,
      '',
      ({ target }) => target !== undefined,
    );
    this.isAdmitted.set(client, !refusal);
    if (!refusal) this.hooks.connect.notify(client);
  }

  private async will(client: Client, { bytes }: PacketEvent): Promise<void> {
    const { will } = readConnect(frameOf(bytes));
    if (will) await this.judgeMessage('will', client, willMessage(will));
  }

  /** A delivery is judged as the client got it, since the ACL knows topics by the client's names. */
  private async message(client: Client, event: PacketEvent): Promise<void> {
    const isUplink = event.direction === 'uplink';
    const bytes = (isUplink ? undefined : event.bytesAfter) ?? event.bytes;
    const header = new PublishHeader(client.protocolVersion).read(frameOf(bytes));
    const topic = bytes.toString('utf8', header.topicStart, header.topicEnd) || (event.topic ?? '');
    await this.judgeMessage(
      isUplink ? 'publish' : 'deliver',
      client,
      new LazyMessage(topic, header, bytes, bytes.length, isUplink ? 'publish' : 'delivery'),
    );
  }

  private async judgeMessage(action: string, client: Client, message: LazyMessage): Promise<void> {
    const { topic, retain } = message;
    const gates = action === 'deliver' ? this.hooks.authDeliver : this.hooks.authPublish;
    await this.judge<Message>(
      action,
      gates,
      client,
      message,
      topic,
      () => LazyMessage.edits(message, topic, retain) !== undefined,
    );
  }

  private async subscribe(client: Client, filters: readonly NotedSubscription[]): Promise<void> {
    for (const { topic, qos, share } of filters) {
      const subscription: Subscription = { topic, qos, share };
      await this.judge(
        'subscribe',
        this.hooks.authSubscribe,
        client,
        subscription,
        topic,
        (after) => after.topic !== topic || after.qos !== qos,
      );
    }
  }

  private async judge<Subject>(
    action: string,
    gates: GateChain<Client, Subject>,
    client: Client,
    subject: Subject,
    topic: string,
    isChanged: (subject: Subject) => boolean,
  ): Promise<Ruling> {
    this.applied = [];
    this.checked++;
    const refusal = await gates.run(client, subject);
    if (refusal) this.note('denied', `${action}: ${refusal.reason}`, client, topic);
    else if (isChanged(subject)) this.note('changed', `${action}: ${this.applied.join('; ')}`, client, topic);
    return refusal;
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
