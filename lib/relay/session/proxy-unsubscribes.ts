import { type SubscriptionChange, trackerOf } from '../../hooks/built-in-access.js';
import { GateFailure } from '../../hooks/gate-chain.js';
import type { Client } from '../../hooks/handler.js';
import type { Hooks } from '../../hooks/hooks.js';
import type { PacketReason } from '../../hooks/packet-event.js';
import { encodePacket } from '../../wire/codec.js';
import { FIRST_REFUSAL_CODE } from '../../wire/numbers.js';
import { readCodes } from '../../wire/subscribe.js';
import { isValidFilter, joinShare, splitShare } from '../../wire/topic-filter.js';
import { checkedText } from '../../wire/writer.js';
import type { Link } from '../link/link.js';

const MAX_PACKET_ID = 65_535;
/**
 * A client can trigger these requests with denied SUBSCRIBEs. `sendForDenied` stops sending while the unanswered
 * requests take more than this much memory.
 */
const MAX_UNANSWERED_BYTES = 1024 * 1024;
const BYTES_PER_REQUEST = 256;

interface Request {
  readonly brokerFilter: string;
  readonly onAnswer: (isSuccess: boolean) => void;
}

/** Sends UNSUBSCRIBE packets of the proxy's own, which remove forbidden subscriptions from a session at the broker. */
export class ProxyUnsubscribes {
  retainedBytes = 0;
  private readonly unanswered = new Map<number, Request>();
  /** The ids count down, because most clients count theirs up from 1. */
  private nextId = MAX_PACKET_ID;

  constructor(
    private readonly uplink: Link,
    private readonly client: Client,
    private readonly hooks: Hooks,
  ) {}

  send(brokerFilter: string, why: PacketReason, onAnswer: Request['onAnswer']): void {
    const messageId = this.nextId;
    this.nextId = messageId > 1 ? messageId - 1 : MAX_PACKET_ID;
    this.unanswered.set(messageId, { brokerFilter, onAnswer });
    this.retainedBytes += brokerFilter.length + BYTES_PER_REQUEST;
    const packet = { cmd: 'unsubscribe' as const, messageId, unsubscriptions: [brokerFilter] };
    this.uplink.generate(encodePacket(packet, this.client.protocolVersion), why);
    this.uplink.outbox.flush();
  }

  /**
   * Unsubscribes from filters whose SUBSCRIBE was denied, because the session may still have them from an earlier
   * connection. Each filter goes through the `authUnsubscribe` gates, which may rewrite it to its name at the broker.
   */
  async sendForDenied(filters: readonly string[]): Promise<void> {
    const { uplink, client } = this;
    for (const filter of filters) {
      await uplink.timeSlice.yieldIfExpired();
      if (uplink.isStopped || this.retainedBytes > MAX_UNANSWERED_BYTES) return;
      const { topic, share } = splitShare(filter);
      const subscription = { topic, share, qos: 0 as const };
      const refusal = await this.hooks.authUnsubscribe.run(client, subscription);
      const changes = trackerOf(client)?.takeChanges() ?? [];
      this.sendAllowed(refusal ? undefined : subscription, changes);
    }
  }

  /** Absorbs the UNSUBACK on the downlink if it answers one of the proxy's requests. Returns false if it does not. */
  absorbUnsuback(): boolean {
    const downlink = this.uplink.reverse;
    const { packetId, items: codes } = readCodes(downlink.packet, this.client.protocolVersion);
    const request = this.unanswered.get(packetId);
    if (!request) return false;
    this.unanswered.delete(packetId);
    this.retainedBytes -= request.brokerFilter.length + BYTES_PER_REQUEST;
    downlink.absorb();

    const isSuccess = codes.every((code) => code < FIRST_REFUSAL_CODE);
    request.onAnswer(isSuccess);
    const { topic, share } = splitShare(request.brokerFilter);
    if (isSuccess) this.hooks.unsubscribe.notify(this.client, [topic], [{ topic, share, qos: 0 }]);
    return true;
  }

  private sendAllowed(
    subscription: { topic: string; share: string | undefined } | undefined,
    changes: readonly SubscriptionChange[],
  ): void {
    const settle = (isSuccess: boolean): void => {
      for (const change of changes) change[isSuccess ? 'succeeded' : 'failed']();
    };
    // Skip an invalid filter: the broker would close the connection, and cannot have such a subscription anyway.
    if (!subscription || this.uplink.isStopped || !isValidFilter(subscription.topic)) {
      settle(false);
      return;
    }
    try {
      const why = {
        reason: 'its SUBSCRIBE was denied, and the session may have it from an earlier connection',
      };
      this.send(checkedText(joinShare(subscription), 'topic filter'), why, settle);
    } catch (error) {
      throw GateFailure.illegalEdit('authUnsubscribe', error);
    }
  }
}
