// What the broker must hold, given what passed: sessions, retained values and wills. It is written as packets pass,
// and works out nothing until someone asks; fate.ts does that. docs/why.md says where its sight ends.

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
import { type Hitch, ifShort, type Message, messageIn } from './message.js';
import type { Options, Session } from './session.js';
import { Sessions } from './sessions.js';
import { Topics } from './topics.js';

const MAX_STOPPED_WEIGHT = 2 * 1024 * 1024;
const STOPPED_OVERHEAD = 1024;
const MAX_LARGE_SESSIONS = 32;
const UNRELEASED: Hitch = { kind: 'unreleased' };

const MAX_WAITING = 128;
const MAX_CHARACTERS = 8 * 1024;

interface Request extends Options {
  readonly topic: string;
  readonly share: string | undefined;
}

function requestsIn(event: PacketEvent): Request[] {
  const packet = event.after ?? event.packet;
  if (packet?.cmd !== 'subscribe') return [];
  const askedFor = new Map(sentFilters(event).map(({ sent, asked }) => [sent, asked]));
  return packet.subscriptions.slice(0, MAX_WAITING).map(({ topic: filter, nl = false, rh = 0 }) => {
    const { topic, share } = splitShare(filter);
    const asked = ifShort(splitShare(askedFor.get(filter) ?? filter).topic) ?? topic;
    return { topic, share, asked, noLocal: nl, retainHandling: rh };
  });
}

function lengthOf({ topic, asked, share = '' }: Request): number {
  return Math.max(topic.length, asked.length) + share.length;
}

/** The options of the filters that wait for the broker's answer, since the `subscribe` hook does not tell them. */
class Requests {
  private readonly waiting = new WeakMap<Connection, Request[]>();

  add(connection: Connection, subscribe: PacketEvent): void {
    const waiting = [...(this.waiting.get(connection) ?? []), ...requestsIn(subscribe)].slice(-MAX_WAITING);
    let characters = 0;
    const oldest = waiting.findLastIndex((one) => (characters += lengthOf(one)) > MAX_CHARACTERS);
    this.waiting.set(connection, waiting.slice(oldest + 1));
  }

  take(connection: Connection, { topic, share }: Subscription): Options | undefined {
    const waiting = this.waiting.get(connection) ?? [];
    const index = waiting.findIndex((one) => one.topic === topic && one.share === share);
    // Answers come in order, so any before it were refused.
    const taken = waiting.splice(0, index + 1).at(-1);
    if (waiting.length === 0) this.waiting.delete(connection);
    return taken;
  }
}

export class BrokerModel {
  readonly topics = new Topics();
  readonly tenancy = new PrefixLearner();
  readonly sessions = new Sessions((will) => {
    this.topics.named(will.topic).take(will);
  });
  /** For each sender and topic, the last message that did not get into the broker. */
  readonly stopped = new LRUCache<string, Message>({
    maxSize: MAX_STOPPED_WEIGHT,
    sizeCalculation: (_, key): number => STOPPED_OVERHEAD + 2 * key.length,
  });
  private readonly large = new LRUCache<Session, true>({
    max: MAX_LARGE_SESSIONS,
    dispose: (_, session): void => {
      session.shorten();
    },
  });
  private readonly requests = new Requests();
  private readonly nextOrder = (): number => this.history.idBetween();

  constructor(
    private readonly history: History,
    private readonly clock: Clock,
  ) {}

  /** Call before each packet is recorded, and before each question. */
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
    const { session, stay, sender } = connection;
    for (const one of granted) {
      const options = this.requests.take(connection, one);
      const { asked = one.topic, noLocal = false, retainHandling = 0 } = options ?? {};
      session.subscribe(one, { asked, noLocal: noLocal || stay.isBridge, retainHandling }, now);
      if (options) this.tenancy.learn(sender, asked, one.topic);
    }
    if (session.isLarge) this.large.set(session, true);
  }

  unsubscribed({ session }: Connection, left: readonly Subscription[]): void {
    const now = this.now();
    for (const one of left) session.unsubscribe(one, now);
  }

  /** `publish` is the packet on the broker's side of the proxy. */
  message(connection: Connection, entry: HistoryEntry, publish: Buffer): void {
    const isUplink = entry.direction === 'uplink';
    const message = messageIn(entry, publish, isUplink ? connection.sender : undefined);
    const { outcome, handler, reason } = entry;
    if (entry.defect && outcome === 'dropped') {
      // What it has for a topic may be none.
      if (isUplink) this.stop(message, { kind: outcome, handler, reason: ifShort(reason) });
      return;
    }
    const topic = this.topics.named(message.topic);
    topic.bytes += entry.size;
    if (outcome === 'denied') topic.denied++;
    if (!isUplink) {
      connection.session.noteDelivery(message.topic);
      if (outcome !== 'generated') topic.noteDelivery(message);
      else if (!topic.sent) topic.stray = message;
      if (wasSent(entry)) topic.delivered.add(entry.time);
      if (wasSent(entry) && message.qos > 0) connection.stay.inFlight++;
    } else if (isStopped(outcome)) {
      this.stop(message, { kind: outcome, handler, reason: ifShort(reason) });
    } else {
      if (topic.published.count === 0 && outcome !== 'generated')
        this.tenancy.learn(connection.sender, message.ownTopic, message.topic);
      if (message.qos === 2 && connection.isAccepted && connection.session.hold(entry.packetId ?? 0, message))
        message.hitch = UNRELEASED;
      topic.published.add(entry.time);
      topic.take(message);
    }
  }

  /** Any packet but a PUBLISH. */
  control(connection: Connection, entry: HistoryEntry, event: PacketEvent): void {
    if (!wasSent(entry)) return;
    if (entry.type === 'subscribe' && entry.direction === 'uplink') this.requests.add(connection, event);
    else if (entry.direction === 'uplink') this.fromClient(connection, entry);
    else if (entry.outcome !== 'generated') this.fromBroker(connection, entry);
  }

  private fromClient(connection: Connection, entry: HistoryEntry): void {
    const { stay } = connection;
    const { type, packetId = 0 } = entry;
    if (type === 'connect') {
      this.sessions.connecting(connection);
      const { will } = stay;
      if (will?.state === 'armed') this.tenancy.learn(connection.sender, will.ownTopic, will.topic);
    } else if (type === 'pubrel') {
      this.release(connection.session.release(packetId), entry);
    } else if (type === 'disconnect') {
      const packet = this.decode(entry);
      if (packet?.cmd === 'disconnect') stay.noteGoodbye(packet);
    } else if (type === 'puback' || type === 'pubcomp' || (type === 'pubrec' && !isAccepting(entry))) {
      if (entry.outcome !== 'generated') stay.inFlight = Math.max(stay.inFlight - 1, 0);
    }
  }

  private fromBroker(connection: Connection, entry: HistoryEntry): void {
    const { type, acknowledges = 0, packetId = 0, reasonCodes: [reason = ''] = [] } = entry;
    if (type === 'suback') {
      this.noteRefusals(connection, entry);
    } else if ((type === 'puback' || type === 'pubrec') && !isAccepting(entry)) {
      if (type === 'pubrec') connection.session.release(packetId);
      const publish = this.history.get(acknowledges);
      const message = publish && this.topics.find(brokerTopic(publish))?.takeBack(publish.id);
      if (message) this.stop(message, { kind: 'refused', reason });
    }
  }

  private release(message: Message | undefined, { id, time }: HistoryEntry): void {
    if (!message) return;
    this.topics.named(message.topic).take(Object.assign(message, { hitch: undefined, order: id, time }));
  }

  private stop(message: Message, hitch: Hitch): void {
    const { clientId = '', username = '' } = message.sender ?? {};
    message.hitch = hitch;
    this.stopped.set(`${clientId}\0${username}\0${message.topic}`, message);
  }

  /** The broker's own codes are for the filters that it was sent. */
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
