import { type Frame, sizeOf } from '../../wire/frame.js';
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

/** Routes the PUBLISH packets of one link through the gates, and routes their acknowledgements. */
export class MessageFlow {
  private readonly header: PublishHeader;
  private readonly gates: GateChain<Client, Message>;
  private readonly isUplink: boolean;
  /**
   * Whether a size check, or a hook other than `packet`, needs these messages. If nothing does, they are forwarded
   * without decoding the topic.
   */
  private readonly isInspected: boolean;
  private readonly mayDeny: boolean;
  private readonly hasPublishObservers: boolean;
  private aliases: TopicAliases | undefined;
  private ackFlow: AckFlow | undefined;
  /** Whether the message being streamed was denied. It is then being discarded, so there is nothing to abort. */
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
    this.hasPublishObservers = this.isUplink && hooks.publish.active;
    this.isInspected = this.mayDeny || hooks.intercept.active || this.hasPublishObservers;
    link.sharesBytes = this.isInspected;
  }

  get retainedBytes(): number {
    return (this.aliases?.retainedBytes ?? 0) + (this.ackFlow?.retainedBytes ?? 0);
  }

  /** Undefined if no message can be denied, because the QoS handshakes then need no tracking. */
  private get acks(): AckFlow | undefined {
    return this.mayDeny ? (this.ackFlow ??= new AckFlow(this.link, this.client.sessionPresent)) : undefined;
  }

  /** For a streamed message, the number of bytes that follow the part that has been read (its head). Otherwise 0. */
  private get remainingBytes(): number {
    return this.link.large?.rest ?? 0;
  }

  routePublish(): Step {
    const { packet } = this.link;
    const header = this.header.read(packet);
    // Alias definitions are tracked even while nobody observes this client, since an observer may start at any time.
    const definesAlias = header.alias !== NO_ALIAS && header.topicStart !== header.topicEnd;
    if (this.isInspected || this.link.isObserved || (definesAlias && this.context.hooks.packet.active))
      return this.runGates();
    checkTopicName(packet.buffer, header.topicStart, header.topicEnd, this.isUplink);
    this.link.forward();
    return undefined;
  }

  routePubrel(): void {
    const { acks } = this;
    if (acks) acks.routePubrel();
    else this.link.forward();
  }

  /** Routes an acknowledgement, which arrives on the reverse link. */
  routeAck(): void {
    if (this.ackFlow) this.ackFlow.routeAck();
    else this.link.reverse.forward();
  }

  private runGates(): Step {
    const { header, remainingBytes } = this;
    const { buffer, end } = this.link.packet;
    let topic = this.context.topics.read(buffer, header.topicStart, header.topicEnd, this.isUplink);
    if (header.alias !== NO_ALIAS) {
      topic = (this.aliases ??= new TopicAliases(this.link.sender)).resolve(header.alias, topic);
    }
    const message = new LazyMessage(
      topic,
      header,
      buffer,
      end,
      this.isUplink ? 'publish' : 'delivery',
      remainingBytes,
    );
    this.link.deciding(topic);
    if (remainingBytes === 0) return this.checkWhole(message, topic, 0);
    LazyMessage.setStream(message, this.newStream());
    return this.checkHead(message, topic, 0);
  }

  /** Creates the handle with which a handler can abort the message that is being streamed. */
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

  /**
   * Checks a large message of which only the head has been read. If a gate or an observer needs the payload, the whole
   * message is read first. The gates run one at a time, starting at `index`, because whether a gate needs the payload
   * can depend on how earlier gates rewrote the topic.
   */
  private checkHead(message: LazyMessage, topic: string, index: number, gateResult?: GateResult): Step {
    const { link, client, gates } = this;
    if (link.isStopped) return undefined;
    const needs = this.context.hooks.payloadNeeds[link.direction];
    const handler = gateResult ? undefined : gates.handlerAt(index);
    if (
      handler
        ? needs.isNeededBy(handler, client, message.topic)
        : needs.isNeededAfterGates(client, [topic, message.topic])
    ) {
      link.large?.gather(() => {
        LazyMessage.complete(message, link.packet.buffer, link.packet.end);
        if (!gateResult) return this.checkWhole(message, topic, index);
        this.applyResult(gateResult, message, topic);
        return undefined;
      });
    } else if (handler) {
      const result = gates.run(client, message, index, index + 1);
      const runNext = (verdict: GateResult): Step => this.checkHead(message, topic, index + 1, verdict);
      return result instanceof Promise ? result.then(runNext) : runNext(result);
    } else {
      this.applyResult(gateResult, message, topic);
    }
    return undefined;
  }

  /** Checks a message that has been read completely, starting with the gate at index `from`. */
  private checkWhole(message: LazyMessage, topic: string, from: number): Step {
    const gateResult = this.gates.run(this.client, message, from);
    if (gateResult instanceof Promise) return this.applyResultLater(gateResult, message, topic);
    this.applyResult(gateResult, message, topic);
    return undefined;
  }

  private applyResultLater(pending: Promise<GateResult>, message: LazyMessage, topic: string): Step {
    return pending.then((gateResult) => {
      this.applyResult(gateResult, message, topic);
    });
  }

  /** Denies, rewrites or forwards the message once the gates have finished. */
  private applyResult(gateResult: GateResult, message: LazyMessage, topic: string): void {
    const { link, header } = this;
    if (link.isStopped) return;
    const mayDiffer = header.alias !== NO_ALIAS || LazyMessage.isTouched(message, topic, header.retain);
    const rewritten = mayDiffer ? this.encodeEdits(gateResult, message, topic) : undefined;
    const refusal = gateResult ?? this.checkSize(rewritten);
    if (refusal) {
      this.deny(refusal, topic);
      return;
    }

    if (header.alias !== NO_ALIAS) this.aliases?.setReceiverTopic(header.alias, message.topic);
    if (header.qos > 0) this.acks?.forwarded(header);
    if (rewritten) {
      const notes = LazyMessage.existingRuleNotes(message);
      link.rewrite(rewritten, {
        topic,
        topicAfter: message.topic,
        rewrittenBy: notes?.rewrittenBy,
        why: notes?.diversion,
      });
    } else link.forward(topic);
    if (this.hasPublishObservers) this.notifyPublished(message);
  }

  private encodeEdits(gateResult: GateResult, message: LazyMessage, topic: string): Frame | undefined {
    // A handler that read the message may have been slow, so check the link's time slice after this packet.
    if (LazyMessage.wasRead(message)) this.link.timeSlice.checkAfterThisPacket();
    return gateResult ? undefined : this.rewrite(message, topic);
  }

  private notifyPublished(message: LazyMessage): void {
    this.afterLastByte(() => {
      this.context.hooks.publish.notify(this.client, message);
    });
  }

  /** Runs `callback` now or, for a streamed message, once its last byte has passed. */
  private afterLastByte(callback: () => void): void {
    const { large } = this.link;
    if (large?.head) large.afterLastByte(callback);
    else callback();
  }

  /** Returns the packet to send instead of the original, or undefined if the original can be forwarded. */
  private rewrite(message: LazyMessage, topic: string): Frame | undefined {
    const { header, remainingBytes } = this;
    try {
      let edits = LazyMessage.edits(message, topic, header.retain);
      const isAliasOnly = header.alias !== NO_ALIAS && header.topicStart === header.topicEnd;
      if (isAliasOnly && edits?.topic === undefined && !this.aliases?.receiverHasTopic(header.alias, topic)) {
        // Send the topic in full: the message that defined this alias was denied, or its topic was rewritten.
        edits = { retain: header.retain, payload: undefined, properties: undefined, ...edits, topic };
      }
      if (!edits) return undefined;
      const rewritten = rewritePublish(this.link.packet, header, edits, remainingBytes);
      // If the full topic makes the packet too large, send only the alias, provided that the receiver has it.
      const needsAlias = isAliasOnly && sizeOf(rewritten) + remainingBytes > this.link.limits.receiver;
      return needsAlias && this.aliases?.receiverHasTopic(header.alias, message.topic)
        ? rewritePublish(this.link.packet, header, { ...edits, topic: undefined }, remainingBytes)
        : rewritten;
    } catch (error) {
      throw GateFailure.illegalEdit(this.gates.hook, error);
    }
  }

  /**
   * Enforces the receiver's Maximum Packet Size as a broker would. An oversized message from the client closes the
   * connection, and one for the client is dropped (MQTT-3.1.2-25).
   */
  private checkSize(rewritten: Frame | undefined): GateResult {
    const { limits, packet } = this.link;
    const length = sizeOf(rewritten ?? packet) + this.remainingBytes;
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
    this.aliases?.checkMaximum(this.header.alias, this.topicAliasMaximum);
    if (this.header.qos > 0) this.afterLastByte(() => this.acks?.denied(this.header, refusal.code));
  }
}
