// A model of the broker's state (sessions, retained messages and wills), inferred from the packets that pass
// the proxy. The recorder updates it for each packet. Which client should get which message is computed only
// when someone asks, in expected-delivery.ts. docs/why.md lists what the model cannot know.

import { LRUCache } from 'lru-cache';
import { type Packet, type PacketEvent, splitShare, type Subscription } from '../../../api.js';
import { PrefixLearner } from '../../../capture/guesses.js';
import { FIRST_REFUSAL_CODE, isStopped } from '../../../packets/names.js';
import { sentFilters } from '../../../record/filters.js';
import type { Clock } from '../../../support/clock.js';
import type { Connection } from '../../store/connection.js';
import { isAccepting } from '../../store/ack-tracker.js';
import { brokerTopic, type HistoryEntry, wasSent, type History, type Moment } from '../../store/history.js';
import { fromStored } from '../../store/stored-bytes.js';
import { decodeStored, filtersOf } from '../../store/stored-packet.js';
import { type PublishFailure, ifShort, type Message, createMessage } from './message.js';
import type { SubscriptionOptions, Session } from './session.js';
import { Sessions } from './sessions.js';
import { Topics } from './topics.js';

/** The approximate memory, in bytes, for all failed publishes, and the fixed cost of each. */
const MAX_FAILED_PUBLISH_BYTES = 2 * 1024 * 1024;
const FAILED_PUBLISH_OVERHEAD = 1024;
/** How many sessions may hold more than the usual amount of filters at one time. */
const MAX_LARGE_SESSIONS = 32;
/** A broker normally sends what it has queued for a session within this time of the client's return. */
const QUEUE_DELIVERY_MS = 5000;
const UNRELEASED: PublishFailure = { kind: 'unreleased' };

/** Limits on the pending filters of one connection: their number and their total length. */
const MAX_PENDING_FILTERS = 128;
const MAX_PENDING_CHARACTERS = 8 * 1024;

interface PendingFilter extends SubscriptionOptions {
  readonly topic: string;
  readonly share: string | undefined;
}

function pendingFiltersIn(event: PacketEvent): PendingFilter[] {
  const packet = event.after ?? event.packet;
  if (packet?.cmd !== 'subscribe') return [];
  const askedFor = new Map(sentFilters(event).map(({ sent, asked }) => [sent, asked]));
  return packet.subscriptions.slice(0, MAX_PENDING_FILTERS).map(({ topic: filter, nl = false, rh = 0 }) => {
    const { topic, share } = splitShare(filter);
    const asked = ifShort(splitShare(askedFor.get(filter) ?? filter).topic) ?? topic;
    return { topic, share, asked, noLocal: nl, retainHandling: rh };
  });
}

function lengthOf({ topic, asked, share = '' }: PendingFilter): number {
  return Math.max(topic.length, asked.length) + share.length;
}

/**
 * Remembers the options of each filter in a SUBSCRIBE until the broker grants it. The `subscribe` hook
 * reports the granted filters, but not their options.
 */
class PendingSubscriptions {
  private readonly pending = new WeakMap<Connection, PendingFilter[]>();

  add(connection: Connection, subscribe: PacketEvent): void {
    const pending = [...(this.pending.get(connection) ?? []), ...pendingFiltersIn(subscribe)].slice(
      -MAX_PENDING_FILTERS,
    );
    let characters = 0;
    const oldest = pending.findLastIndex(
      (request) => (characters += lengthOf(request)) > MAX_PENDING_CHARACTERS,
    );
    this.pending.set(connection, pending.slice(oldest + 1));
  }

  take(connection: Connection, { topic, share }: Subscription): SubscriptionOptions | undefined {
    const pending = this.pending.get(connection) ?? [];
    const index = pending.findIndex((request) => request.topic === topic && request.share === share);
    // The broker answers in order, so any earlier filter that is still pending was refused.
    const taken = pending.splice(0, index + 1).at(-1);
    if (pending.length === 0) this.pending.delete(connection);
    return taken;
  }
}

/**
 * With Retain As Published, the messages that were queued for a session keep their retain flag. Such a delivery may be
 * older than the message that the broker retains now, so it says nothing about that one.
 */
function mayBeOutdated(
  { sessionPresent, session, brokerSide: { acceptedAt } }: Connection,
  delivery: Message,
  retained: Message | undefined,
): boolean {
  if (!delivery.retain || !sessionPresent || !acceptedAt || !retained) return false;
  if (retained.order > acceptedAt.order || delivery.time - acceptedAt.time > QUEUE_DELIVERY_MS) return false;
  return session
    .matching(delivery.topic)
    .every(({ retainedRequestedAt }) => (retainedRequestedAt?.order ?? 0) < acceptedAt.order);
}

export class BrokerModel {
  readonly topics = new Topics();
  readonly prefixLearner = new PrefixLearner();
  readonly sessions = new Sessions((will) => {
    this.topics.getOrCreate(will.topic).recordPublish(will);
  });
  /** For each sender and topic, the last message that the proxy stopped or the broker refused. */
  readonly failedPublishes = new LRUCache<string, Message>({
    maxSize: MAX_FAILED_PUBLISH_BYTES,
    sizeCalculation: (_, key): number => FAILED_PUBLISH_OVERHEAD + 2 * key.length,
  });
  /**
   * The large sessions. When there are too many, the one that subscribed least recently is cut to the usual
   * size.
   */
  private readonly largeSessions = new LRUCache<Session, true>({
    max: MAX_LARGE_SESSIONS,
    dispose: (_, session): void => {
      session.shorten();
    },
  });
  private readonly pendingSubscriptions = new PendingSubscriptions();
  private readonly nextOrder = (): number => this.history.idBetween();

  constructor(
    private readonly history: History,
    private readonly clock: Clock,
  ) {}

  /**
   * Publishes the delayed wills that are due. Call it before recording a packet and before answering a
   * question.
   */
  advance(time = this.clock()): void {
    this.sessions.advance(time, this.nextOrder);
  }

  accepted(connection: Connection): void {
    this.sessions.accepted(connection, this.now());
  }

  closed(connection: Connection): void {
    this.sessions.closed(connection, this.now());
  }

  subscribed(connection: Connection, granted: readonly Subscription[]): void {
    const now = this.now();
    const { session, brokerSide, sender } = connection;
    for (const subscription of granted) {
      const options = this.pendingSubscriptions.take(connection, subscription);
      const { asked = subscription.topic, noLocal = false, retainHandling = 0 } = options ?? {};
      session.subscribe(
        subscription,
        { asked, noLocal: noLocal || brokerSide.isBridge, retainHandling },
        now,
      );
      if (options) this.prefixLearner.learn(sender, asked, subscription.topic);
    }
    if (session.isLarge) this.largeSessions.set(session, true);
  }

  unsubscribed({ session }: Connection, removed: readonly Subscription[]): void {
    const now = this.now();
    for (const subscription of removed) session.unsubscribe(subscription, now);
  }

  /**
   * Records a PUBLISH in either direction. `publish` is the packet as it is on the broker's side of the
   * proxy.
   */
  message(connection: Connection, entry: HistoryEntry, publish: Buffer): void {
    const isUplink = entry.direction === 'uplink';
    const message = createMessage(entry, publish, connection.sender);
    const { outcome, handler, reason } = entry;
    if (entry.defect && outcome === 'dropped') {
      // The topic of a malformed packet may be garbage, so it is not added to the topic list.
      if (isUplink) this.recordFailure(message, { kind: outcome, handler, reason: ifShort(reason) });
      return;
    }
    const topic = this.topics.getOrCreate(message.topic);
    topic.bytes += entry.size;
    if (outcome === 'denied') topic.denied++;
    if (!isUplink) {
      connection.session.noteDelivery(message.topic);
      if (outcome === 'generated') {
        if (!topic.lastPublished) topic.unmatchedDelivery = message;
      } else if (!mayBeOutdated(connection, message, topic.lastRetained)) {
        topic.noteDelivery(message);
      }
      if (wasSent(entry)) topic.delivered.add(entry.time);
      if (wasSent(entry) && message.qos > 0) connection.brokerSide.inFlight++;
    } else if (isStopped(outcome)) {
      this.recordFailure(message, { kind: outcome, handler, reason: ifShort(reason) });
    } else {
      if (topic.published.count === 0 && outcome !== 'generated')
        this.prefixLearner.learn(connection.sender, message.senderTopic, message.topic);
      if (message.qos === 2 && connection.isAccepted && connection.session.hold(entry.packetId ?? 0, message))
        message.failure = UNRELEASED;
      topic.published.add(entry.time);
      topic.recordPublish(message);
    }
  }

  /** Records any packet other than a PUBLISH. */
  control(connection: Connection, entry: HistoryEntry, event: PacketEvent): void {
    if (!wasSent(entry)) return;
    if (entry.type === 'subscribe' && entry.direction === 'uplink')
      this.pendingSubscriptions.add(connection, event);
    else if (entry.direction === 'uplink') this.fromClient(connection, entry);
    else if (entry.outcome !== 'generated') this.fromBroker(connection, entry);
  }

  private fromClient(connection: Connection, entry: HistoryEntry): void {
    const { brokerSide } = connection;
    const { type, packetId = 0 } = entry;
    if (type === 'connect') {
      this.sessions.connecting(connection);
      const { will } = brokerSide;
      if (will?.state === 'armed') this.prefixLearner.learn(connection.sender, will.senderTopic, will.topic);
    } else if (type === 'pubrel') {
      this.release(connection.session.release(packetId), entry);
    } else if (type === 'disconnect') {
      const packet = this.decode(entry);
      if (packet?.cmd === 'disconnect') brokerSide.noteDisconnect(packet);
    } else if (type === 'puback' || type === 'pubcomp' || (type === 'pubrec' && !isAccepting(entry))) {
      if (entry.outcome !== 'generated') brokerSide.inFlight = Math.max(brokerSide.inFlight - 1, 0);
    }
  }

  private fromBroker(connection: Connection, entry: HistoryEntry): void {
    const { type, acknowledges = 0, packetId = 0, reasonCodes: [reason = ''] = [] } = entry;
    if (type === 'suback') {
      this.noteRefusals(connection, entry);
    } else if ((type === 'puback' || type === 'pubrec') && !isAccepting(entry)) {
      if (type === 'pubrec') connection.session.release(packetId);
      const publish = this.history.get(acknowledges);
      const message = publish && this.topics.find(brokerTopic(publish))?.undoPublish(publish.id);
      if (message) this.recordFailure(message, { kind: 'refused', reason });
    }
  }

  /** Makes a held QoS 2 message available to subscribers, as of the time of its PUBREL. */
  private release(message: Message | undefined, { id, time }: HistoryEntry): void {
    if (!message) return;
    this.topics
      .getOrCreate(message.topic)
      .recordPublish(Object.assign(message, { failure: undefined, order: id, time }));
  }

  recordFailure(message: Message, failure: PublishFailure): void {
    const { clientId = '', username = '' } = message.sender ?? {};
    message.failure = failure;
    this.failedPublishes.set(`${clientId}\0${username}\0${message.topic}`, message);
  }

  /**
   * Records the filters that the broker refused. The codes in its SUBACK line up with the filters that the
   * proxy forwarded, which may differ from those that the client sent.
   */
  private noteRefusals({ session }: Connection, suback: HistoryEntry): void {
    const request = this.history.get(suback.acknowledges ?? 0);
    const packet = request && decodeStored(fromStored(suback.bytes), suback);
    if (!request || packet?.cmd !== 'suback') return;
    const codes = packet.granted.map(Number);
    if (codes.every((code) => code < FIRST_REFUSAL_CODE)) return;
    for (const [index, filter] of (filtersOf(request, request.bytesAfter) ?? []).entries()) {
      const code = codes[index] ?? 0;
      const by = `the broker (code 0x${code.toString(16)})`;
      if (code >= FIRST_REFUSAL_CODE)
        session.refuse({ topic: splitShare(filter).topic, time: suback.time, by });
    }
  }

  private decode(entry: HistoryEntry): Packet | undefined {
    return decodeStored(fromStored(entry.bytesAfter ?? entry.bytes), entry);
  }

  private now(): Moment {
    const time = this.clock();
    this.advance(time);
    return { order: this.nextOrder(), time };
  }
}
