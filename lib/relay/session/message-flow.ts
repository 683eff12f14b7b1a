import { NO_ALIAS } from '../../wire/properties.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { Reason } from '../../wire/reason-codes.js';
import { checkTopicName } from '../../wire/topic-name.js';
import { AckFlow } from './ack-flow.js';
import { CloseError } from '../../hooks/close-reason.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { type GateChain, GateFailure, type Refusal, type Ruling } from '../../hooks/gate-chain.js';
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
  private aliases: TopicAliases | undefined;
  private ackFlow: AckFlow | undefined;

  constructor(
    private readonly link: Link,
    private readonly client: Client,
    private readonly context: RelayContext,
  ) {
    const { hooks } = context;
    this.isUplink = link.sender === 'client';
    this.header = new PublishHeader(client.protocolVersion, this.isUplink);
    this.gates = this.isUplink ? hooks.authPublish : hooks.authDeliver;
    this.mayDeny = this.gates.active || link.limits.enforced !== Infinity;
    this.isWatched =
      this.mayDeny ||
      hooks.packet.active ||
      hooks.intercept.active ||
      (this.isUplink && hooks.publish.active);
    link.sharesBytes = this.isWatched;
  }

  /** Where nothing is denied, there is no handshake to follow. */
  private get acks(): AckFlow | undefined {
    return this.mayDeny ? (this.ackFlow ??= new AckFlow(this.link, this.client.sessionPresent)) : undefined;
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
    const { header } = this;
    const { buffer, end } = this.link.packet;
    let topic = this.context.topics.read(buffer, header.topicStart, header.topicEnd, this.isUplink);
    if (header.alias !== NO_ALIAS) {
      topic = (this.aliases ??= new TopicAliases(this.link.sender)).resolve(header.alias, topic);
    }
    const message = new LazyMessage(topic, header, buffer, end, this.isUplink ? 'publish' : 'delivery');
    this.link.deciding(topic);
    const ruling = this.gates.run(this.client, message);
    if (ruling instanceof Promise) return this.settleLater(ruling, message, topic);
    this.settle(ruling, message, topic);
    return undefined;
  }

  private settleLater(pending: Promise<Ruling>, message: LazyMessage, topic: string): Step {
    return pending.then((ruling) => {
      this.settle(ruling, message, topic);
    });
  }

  private settle(ruling: Ruling, message: LazyMessage, topic: string): void {
    const { link, header } = this;
    if (link.isStopped) return;
    const mayDiffer = header.alias !== NO_ALIAS || LazyMessage.isTouched(message, topic, header.retain);
    const rewritten = !ruling && mayDiffer ? this.rewrite(message, topic) : undefined;
    const refusal = ruling ?? this.checkSize(rewritten);
    if (refusal) {
      this.deny(refusal, topic);
      return;
    }

    if (header.alias !== NO_ALIAS) this.aliases?.receiverLearns(header.alias, message.topic);
    if (header.qos > 0) this.acks?.forwarded(header);
    if (rewritten) link.rewrite(rewritten, { topic, topicAfter: message.topic });
    else link.forward(topic);
    const observers = this.context.hooks.publish;
    if (this.isUplink && observers.active) observers.notify(this.client, message);
  }

  /** The packet to send in place of the one that arrived, or undefined if that one will do. */
  private rewrite(message: LazyMessage, topic: string): Buffer | undefined {
    const { header } = this;
    try {
      let edits = LazyMessage.edits(message, topic, header.retain);
      const isAliasOnly = header.alias !== NO_ALIAS && header.topicStart === header.topicEnd;
      if (isAliasOnly && edits?.topic === undefined && !this.aliases?.receiverKnows(header.alias, topic)) {
        // The receiver missed this alias's definition, or has learned a rewritten one.
        edits = { retain: header.retain, payload: undefined, properties: undefined, ...edits, topic };
      }
      if (!edits) return undefined;
      const rewritten = rewritePublish(this.link.packet, header, edits);
      const needsAlias = isAliasOnly && rewritten.length > this.link.limits.receiver;
      return needsAlias && this.aliases?.receiverKnows(header.alias, message.topic)
        ? rewritePublish(this.link.packet, header, { ...edits, topic: undefined })
        : rewritten;
    } catch (error) {
      throw GateFailure.illegalEdit(this.gates.hook, error);
    }
  }

  /** Does what the broker would: refuses a client's oversized packet, and discards its own (MQTT-3.1.2-25). */
  private checkSize(rewritten: Buffer | undefined): Ruling {
    const { limits, reverse, packet } = this.link;
    const length = rewritten?.length ?? packet.end - packet.start;
    if (length <= (rewritten ? limits.receiver : limits.enforced)) return undefined;
    const reason = `${rewritten ? 'rewritten, ' : ''}it has ${length} bytes, and the ${reverse.sender} accepts ${limits.receiver}`;
    if (this.isUplink)
      throw new CloseError('packet-too-large', 'proxy', `a PUBLISH cannot be sent: ${reason}`);
    return { reason, handler: 'mproxy', code: Reason.packetTooLarge, disconnect: false };
  }

  private deny(refusal: Refusal, topic: string): void {
    const action = this.isUplink ? 'publish' : 'deliver';
    this.link.deny(refusal, topic);
    this.context.hooks.reportDenial(this.client, action, topic, refusal);
    const fatal = fatalDenial(this.context, action, refusal);
    if (fatal) throw fatal;
    if (this.header.qos > 0) this.acks?.denied(this.header, refusal.code);
  }
}
