import { NO_ALIAS } from '../../wire/properties.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { Reason } from '../../wire/reason-codes.js';
import { checkTopicName } from '../../wire/topic-name.js';
import { AckFlow } from './ack-flow.js';
import type { MessageStream } from '../../hooks/built-in-access.js';
import { CloseError, StreamAbort } from '../../hooks/close-reason.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { type GateChain, GateFailure, type Refusal, type GateResult } from '../../hooks/gate-chain.js';
import type { Client, Message } from '../../hooks/handler.js';
import type { Link, Step } from '../link/link.js';
import { LazyMessage } from '../../hooks/message.js';
import { TopicAliases } from './topic-aliases.js';

/** Routes the messages of one link, and their acknowledgements. */
export class MessageFlow {
  private readonly header: PublishHeader;
  private readonly gates: GateChain<Client, Message>;
  private readonly isUplink: boolean;
  /** Whether any hook will look at these messages. */
  private readonly isWatched: boolean;
  private readonly mayDeny: boolean;
  private readonly isObserved: boolean;
  private aliases: TopicAliases | undefined;
  private ackFlow: AckFlow | undefined;
  /** Whether the streamed message under way is being discarded, so that there is nothing left to abort. */
  private isStreamDenied = false;

  constructor(
    private readonly link: Link,
    private readonly client: Client,
    private readonly context: RelayContext,
    private readonly topicAliasMaximum: number | undefined,
  ) {
    const { hooks } = context;
    this.isUplink = link.sender === 'client';
    this.header = new PublishHeader(client.protocolVersion, this.isUplink);
    this.gates = this.isUplink ? hooks.authPublish : hooks.authDeliver;
    this.mayDeny = this.gates.active || link.limits.enforced !== Infinity;
    this.isObserved = this.isUplink && hooks.publish.active;
    this.isWatched = this.mayDeny || hooks.packet.active || hooks.intercept.active || this.isObserved;
    link.sharesBytes = this.isWatched;
  }

  get retainedBytes(): number {
    return (this.aliases?.retainedBytes ?? 0) + (this.ackFlow?.retainedBytes ?? 0);
  }

  /** Where nothing is denied, there is no handshake to follow. */
  private get acks(): AckFlow | undefined {
    return this.mayDeny ? (this.ackFlow ??= new AckFlow(this.link, this.client.sessionPresent)) : undefined;
  }

  /** What follows the head of a message that is known by that alone. */
  private get rest(): number {
    return this.link.large?.rest ?? 0;
  }

  publish(): Step {
    const { packet } = this.link;
    const header = this.header.read(packet);
    if (this.isWatched) return this.runGates();
    checkTopicName(packet.buffer, header.topicStart, header.topicEnd, this.isUplink);
    this.link.forward();
    return undefined;
  }

  release(): void {
    const { acks } = this;
    if (acks) acks.release();
    else this.link.forward();
  }

  /** Routes an acknowledgement, which arrives on the reverse link. */
  acknowledged(): void {
    if (this.ackFlow) this.ackFlow.acknowledged();
    else this.link.reverse.forward();
  }

  private runGates(): Step {
    const { header, rest } = this;
    const { buffer, end } = this.link.packet;
    let topic = this.context.topics.read(buffer, header.topicStart, header.topicEnd, this.isUplink);
    if (header.alias !== NO_ALIAS) {
      topic = (this.aliases ??= new TopicAliases(this.link.sender)).resolve(header.alias, topic);
    }
    const message = new LazyMessage(topic, header, buffer, end, this.isUplink ? 'publish' : 'delivery', rest);
    this.link.deciding(topic);
    if (rest === 0) return this.judge(message, topic, 0);
    LazyMessage.setStream(message, this.newStream());
    return this.judgeHead(message, topic, 0);
  }

  private newStream(): MessageStream {
    const { link } = this;
    const { large } = link;
    this.isStreamDenied = false;
    return {
      onEnd: (listener) => large?.whenOver(listener),
      abort: (reason): void => {
        if (link.large === large && !this.isStreamDenied) link.owner.fail(new StreamAbort(reason));
      },
    };
  }

  /** Gate by gate, since whether a handler needs the payload may turn on the topic as those before it have left it. */
  private judgeHead(message: LazyMessage, topic: string, index: number, ruling?: GateResult): Step {
    const { link, client, gates } = this;
    if (link.isStopped) return undefined;
    const needs = this.context.hooks.payloadNeeds[link.direction];
    const next = ruling ? undefined : gates.handlerAt(index);
    if (
      next
        ? needs.isNeededBy(next, client, message.topic)
        : needs.isNeededAfterGates(client, [topic, message.topic])
    ) {
      link.large?.gather(() => {
        LazyMessage.complete(message, link.packet.buffer, link.packet.end);
        if (!ruling) return this.judge(message, topic, index);
        this.settle(ruling, message, topic);
        return undefined;
      });
    } else if (next) {
      const made = gates.run(client, message, index, index + 1);
      const goOn = (verdict: GateResult): Step => this.judgeHead(message, topic, index + 1, verdict);
      return made instanceof Promise ? made.then(goOn) : goOn(made);
    } else {
      this.settle(ruling, message, topic);
    }
    return undefined;
  }

  private judge(message: LazyMessage, topic: string, from: number): Step {
    const ruling = this.gates.run(this.client, message, from);
    if (ruling instanceof Promise) return this.settleLater(ruling, message, topic);
    this.settle(ruling, message, topic);
    return undefined;
  }

  private settleLater(pending: Promise<GateResult>, message: LazyMessage, topic: string): Step {
    return pending.then((ruling) => {
      this.settle(ruling, message, topic);
    });
  }

  private settle(ruling: GateResult, message: LazyMessage, topic: string): void {
    const { link, header } = this;
    if (link.isStopped) return;
    const mayDiffer = header.alias !== NO_ALIAS || LazyMessage.isTouched(message, topic, header.retain);
    const rewritten = mayDiffer ? this.afterEdits(ruling, message, topic) : undefined;
    const refusal = ruling ?? this.checkSize(rewritten);
    if (refusal) {
      this.deny(refusal, topic);
      return;
    }

    if (header.alias !== NO_ALIAS) this.aliases?.receiverLearns(header.alias, message.topic);
    if (header.qos > 0) this.acks?.forwarded(header);
    if (rewritten) link.rewrite(rewritten, { topic, topicAfter: message.topic });
    else link.forward(topic);
    if (this.isObserved) this.tellPublished(message);
  }

  private afterEdits(ruling: GateResult, message: LazyMessage, topic: string): Buffer | undefined {
    if (LazyMessage.wasRead(message)) this.link.timeSlice.checkAfterThisPacket();
    return ruling ? undefined : this.rewrite(message, topic);
  }

  private tellPublished(message: LazyMessage): void {
    this.afterLastByte(() => {
      this.context.hooks.publish.notify(this.client, message);
    });
  }

  private afterLastByte(act: () => void): void {
    const { large } = this.link;
    if (large?.head) large.afterLastByte(act);
    else act();
  }

  /** The packet to send in place of the one that arrived, or undefined if that one will do. */
  private rewrite(message: LazyMessage, topic: string): Buffer | undefined {
    const { header, rest } = this;
    try {
      let edits = LazyMessage.edits(message, topic, header.retain);
      const isAliasOnly = header.alias !== NO_ALIAS && header.topicStart === header.topicEnd;
      if (isAliasOnly && edits?.topic === undefined && !this.aliases?.receiverKnows(header.alias, topic)) {
        // The receiver missed this alias's definition, or has learned a rewritten one.
        edits = { retain: header.retain, payload: undefined, properties: undefined, ...edits, topic };
      }
      if (!edits) return undefined;
      const rewritten = rewritePublish(this.link.packet, header, edits, rest);
      const needsAlias = isAliasOnly && rewritten.length + rest > this.link.limits.receiver;
      return needsAlias && this.aliases?.receiverKnows(header.alias, message.topic)
        ? rewritePublish(this.link.packet, header, { ...edits, topic: undefined }, rest)
        : rewritten;
    } catch (error) {
      throw GateFailure.illegalEdit(this.gates.hook, error);
    }
  }

  /** Does what the broker would: refuses a client's oversized packet, and discards its own (MQTT-3.1.2-25). */
  private checkSize(rewritten: Buffer | undefined): GateResult {
    const { limits, packet } = this.link;
    const length = (rewritten?.length ?? packet.end - packet.start) + this.rest;
    if (length <= (rewritten ? limits.receiver : limits.enforced)) return undefined;
    return this.tooLarge(length, rewritten !== undefined);
  }

  private tooLarge(length: number, isRewritten: boolean): Refusal {
    const { limits, reverse } = this.link;
    const reason = `${isRewritten ? 'rewritten, ' : ''}it has ${length} bytes, and the ${reverse.sender} accepts ${limits.receiver}`;
    if (this.isUplink)
      throw new CloseError('packet-too-large', 'proxy', `a PUBLISH cannot be sent: ${reason}`);
    return { reason, kind: 'too-large', handler: 'mproxy', code: Reason.packetTooLarge, disconnect: false };
  }

  private deny(refusal: Refusal, topic: string): void {
    const action = this.isUplink ? 'publish' : 'deliver';
    this.isStreamDenied = true;
    this.link.deny(refusal, topic);
    this.context.hooks.reportDenial(this.client, action, topic, refusal);
    const fatal = fatalDenial(this.context, action, refusal);
    if (fatal) throw fatal;
    this.aliases?.checkWithheld(this.header.alias, this.topicAliasMaximum);
    if (this.header.qos > 0) this.afterLastByte(() => this.acks?.denied(this.header, refusal.code));
  }
}
