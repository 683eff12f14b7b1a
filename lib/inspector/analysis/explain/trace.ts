// Matches each delivery on a topic to the message that caused it. MQTT has no end-to-end message id, so the
// payload selects the candidates, and the broker model decides between messages with equal payloads.

import { expectedByRouting, isRuledOut } from '../model/expected-delivery.js';
import { createMessage, hasSamePayload, type Message } from '../model/message.js';
import { connectionsUpTo } from '../model/sessions.js';
import { isRetry } from '../../../packets/framing.js';
import type { Connection } from '../../store/connection.js';
import { brokerTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import { fromStored } from '../../store/stored-bytes.js';
import { brokerBytes, payloadBytes } from '../../store/stored-packet.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';

/**
 * A delivery this soon after a message with the same payload can be matched to it, even if the model
 * disagrees.
 */
export const PROMPT_DELIVERY_MS = 5000;
/** The broker may send a will this long before the proxy has recorded that the connection closed. */
const WILL_LEAD_MS = 2000;
/** How many recent messages are compared with each delivery. */
const MAX_CANDIDATES = 16;
/**
 * Messages are indexed by this many payload bytes, which even a capture with a small snapshot length
 * contains.
 */
const KEY_BYTES = 32;

/** A PUBLISH from the broker to a client, with the message that it was matched to. */
export interface Delivery {
  readonly entry: HistoryEntry;
  readonly message: Message;
  /** Whether it was sent to a new subscription, as the topic's retained value. */
  readonly isRetained: boolean;
  /** The URL of the broker that sent it. It differs from the message's if that came over a bridge. */
  readonly target: string | undefined;
  /** Whether it was matched by the payload's size and first bytes, because the rest was not kept. */
  readonly isPartlyCompared: boolean;
}

/** Identifies a client across its connections by its id, or by its connection number if it has no id. */
export function receiverKey({ origin }: Pick<HistoryEntry, 'origin'>): string {
  return origin.clientId || `\0${origin.connection}`;
}

function isDroppedAck(entry: HistoryEntry): boolean {
  return entry.acknowledges !== undefined && !wasSent(entry);
}

function exchangeKey(entry: HistoryEntry): string {
  return `${entry.packetId ?? 0} ${receiverKey(entry)}`;
}

/** Another broker's messages are candidates for a delivery only if its own broker has none, as with a bridge. */
function preferringBrokerOf({ target }: Message, candidates: Message[]): Message[] {
  const own = candidates.filter((message) => message.target === target);
  return own.length > 0 ? own : candidates;
}

/** The messages and deliveries of one topic, rebuilt by replaying the history in order. */
export class Trace {
  /** The newest message that is known to have reached the broker. */
  last: Message | undefined;
  /** Oldest first. */
  readonly deliveries: Delivery[] = [];
  /** The deliveries that the proxy generated itself. */
  readonly generated: HistoryEntry[] = [];
  readonly messages: Message[] = [];
  /** The ids of the packets whose acknowledgement the proxy dropped. */
  readonly withDroppedAck = new Set<number>();
  private readonly byPayload = new Map<string, Message[]>();
  /** For each message, the time at which each receiver got it. */
  private readonly deliveryTimes = new Map<Message, Map<string, number>>();
  private readonly connections = new Map<number, Connection>();
  /**
   * The last few retained messages. They are kept apart because many newer messages may have the same
   * payload.
   */
  private retained: Message[] = [];
  private readonly unreleased = new Map<string, Message>();
  /** The last delivery, other than of a retained message, that matched no known message. */
  private lastUnmatched: Delivery | undefined;

  private constructor(
    private readonly recorder: Recorder,
    private readonly topic: string,
  ) {}

  static async of(recorder: Recorder, topic: string): Promise<Trace> {
    const trace = new Trace(recorder, topic);
    await trace.replayHistory();
    return trace;
  }

  deliveriesOf({ id }: Message): Delivery[] {
    return this.deliveries.filter(({ message }) => message.id === id);
  }

  /** The record of the connection that a delivery went to, if it is still known. */
  receiverOf({ entry }: Delivery): Connection | undefined {
    return this.connections.get(entry.origin.connection);
  }

  /** Whether a message that went to one broker URL has come from the other, so that the two are joined or the same. */
  hasCrossed(from: string, to: string): boolean {
    return this.deliveries.some(({ message, target }) => message.target === from && target === to);
  }

  /**
   * Compares two payloads. The model keeps only their first bytes, so the history's longer copies are used if
   * needed.
   */
  isSame(a: Message, b: Message): boolean {
    return hasSamePayload(a, b) && hasSamePayload(this.longestCopyOf(a), this.longestCopyOf(b));
  }

  private longestCopyOf({ id, isWill, value, size }: Message): Pick<Message, 'size' | 'value'> {
    const entry = isWill || size <= value.length ? undefined : this.recorder.history.get(id);
    return { size, value: entry ? payloadBytes(entry, brokerBytes(entry)).toString('latin1') : value };
  }

  private isKeptWhole(message: Message): boolean {
    return this.longestCopyOf(message).value.length >= message.size;
  }

  private async replayHistory(): Promise<void> {
    const { history, model, connections, coverage } = this.recorder;
    for (const connection of [...connections.all(), ...model.sessions.disconnected()].flatMap(
      connectionsUpTo,
    ))
      this.connections.set(connection.origin.connection, connection);
    const { lastPublished, lastRetained, unmatchedDelivery } = model.topics.find(this.topic) ?? {};
    // A message known only from a delivery is left out if that delivery is in the history, since the replay
    // finds it.
    const fromModel = [lastRetained, lastPublished, unmatchedDelivery].flatMap((candidate) =>
      candidate?.sender || (candidate && !history.get(candidate.id)) ? candidate : [],
    );
    const known = new Map([...this.wills(), ...fromModel].map((candidate) => [candidate.id, candidate]));
    const entries = await history.search((candidate) =>
      candidate.type === 'publish'
        ? brokerTopic(candidate) === this.topic
        : isDroppedAck(candidate) || (candidate.type === 'pubrel' && candidate.direction === 'uplink'),
    );

    // If a saved capture's filter has left out the PUBRELs, assume that each one followed its PUBLISH at once.
    const hasReleases = coverage.leftOut === undefined || entries.some(({ type }) => type === 'pubrel');

    // Wills and evicted messages have no PUBLISH in the history, so they are merged into the replay by time.
    const waiting = [...known.values()].filter(({ isWill, id }) => isWill || !history.get(id));
    waiting.sort((a, b) => b.time - a.time);
    const slicer = new TimeSlicer();
    for (const entry of entries) {
      if (slicer.shouldYield) await slicer.yieldToRelay();
      for (let next; (next = waiting.at(-1)) && next.time - WILL_LEAD_MS <= entry.time; waiting.pop())
        this.add(next);
      const message = known.get(entry.id);
      if (isDroppedAck(entry)) this.withDroppedAck.add(entry.acknowledges ?? 0);
      else if (entry.direction === 'downlink') this.noteDelivery(entry);
      else if (entry.type === 'pubrel') this.noteRelease(entry);
      else if (message) this.add(message);
      else if (wasSent(entry)) this.notePublish(entry, hasReleases);
    }
    for (const message of waiting.reverse()) this.add(message);

    const wills = this.deliveries.map(({ message }) => message).filter(({ isWill }) => isWill);
    const candidates = [...fromModel, this.lastUnmatched?.message, wills.at(-1)].filter(
      (candidate) => candidate !== undefined,
    );
    this.last = candidates.sort((a, b) => a.order - b.order).at(-1) ?? this.deliveries.at(-1)?.message;
  }

  /** The wills on this topic that the broker has published, or may have. */
  private wills(): Message[] {
    return [...this.connections.values()].flatMap(({ brokerSide: { will }, sender }) =>
      will?.topic === this.topic && (will.state === 'fired' || will.state === 'doubtful')
        ? will.asMessage(sender)
        : [],
    );
  }

  private messageOf(entry: HistoryEntry): Message {
    const { connection, clientId } = entry.origin;
    const client = this.connections.get(connection)?.sender ?? { connection, clientId };
    return createMessage(entry, fromStored(brokerBytes(entry)), client);
  }

  /** Returns the list of messages with the same payload size and first bytes, creating it if necessary. */
  private payloadGroup({ size, value }: Message): Message[] {
    const key = `${size} ${value.length < Math.min(size, KEY_BYTES) ? '' : value.slice(0, KEY_BYTES)}`;
    const known = this.byPayload.get(key) ?? [];
    this.byPayload.set(key, known);
    return known;
  }

  private add(message: Message): void {
    this.payloadGroup(message).push(message);
    this.messages.push(message);
    if (message.retain) this.retained = [...this.retained.slice(-MAX_CANDIDATES), message];
  }

  private noteDelivery(entry: HistoryEntry): void {
    if (entry.outcome === 'generated') {
      this.generated.push(entry);
      return;
    }
    const copy = this.messageOf(entry);
    const connection = this.connections.get(entry.origin.connection);
    const retainedRequests =
      connection?.session.everMatching(this.topic).map((filter) => filter.retainedRequestedAt) ?? [];
    const wasRequested = (order: number): boolean =>
      retainedRequests.length === 0 ||
      retainedRequests.some(
        (request) => request && request.order > order && entry.time - request.time < PROMPT_DELIVERY_MS,
      );
    const retained = copy.retain ? this.findRetainedSource(copy) : undefined;
    const source =
      retained && wasRequested(retained.order)
        ? retained
        : (this.findRoutedSource(copy, entry, connection) ?? retained);
    // A retained message whose publish was not seen is taken to be older than everything that was seen.
    const message = source ?? (copy.retain && wasRequested(0) ? { ...copy, order: 0 } : copy);
    if (!source) this.add(message);
    const isRetained =
      copy.retain &&
      (retainedRequests.length === 0 ||
        retainedRequests.some((request) => request && request.order > message.order));
    const isPartlyCompared = source !== undefined && !(this.isKeptWhole(source) && this.isKeptWhole(copy));
    const delivery = { entry, message, isRetained, target: copy.target, isPartlyCompared };
    this.deliveries.push(delivery);
    this.deliveryTimes.set(
      message,
      (this.deliveryTimes.get(message) ?? new Map<string, number>()).set(receiverKey(entry), entry.time),
    );

    if (isRetained) return;
    if (!source) this.lastUnmatched = delivery;
    // The same client has now got a known message, so its unmatched delivery was just an earlier message
    // arriving late.
    else if (
      source.sender &&
      this.lastUnmatched &&
      receiverKey(this.lastUnmatched.entry) === receiverKey(entry)
    )
      this.lastUnmatched = undefined;
  }

  /** The broker forwards a QoS 2 message only after its PUBREL, so until then it is marked as unreleased. */
  private notePublish(entry: HistoryEntry, hasReleases: boolean): void {
    const message = this.messageOf(entry);
    this.add(message);
    if (message.qos !== 2 || !hasReleases) return;
    message.failure = { kind: 'unreleased' };
    this.unreleased.set(exchangeKey(entry), message);
  }

  private noteRelease(pubrel: HistoryEntry): void {
    const message = this.unreleased.get(exchangeKey(pubrel));
    this.unreleased.delete(exchangeKey(pubrel));
    if (message) Object.assign(message, { failure: undefined, order: pubrel.id, time: pubrel.time });
  }

  private findRetainedSource(copy: Message): Message | undefined {
    const held = this.retained.filter(
      (message) => !message.failure && message.order < copy.order && this.isSame(message, copy),
    );
    // A will that may never have been sent is the source only if nothing else can be.
    const certain = held.filter(
      (message) =>
        !message.isWill ||
        this.deliveryTimes.has(message) ||
        this.connections.get(message.sender?.connection ?? 0)?.brokerSide.will?.state !== 'doubtful',
    );
    return preferringBrokerOf(copy, certain.length > 0 ? certain : held)
      .sort((a, b) => a.order - b.order)
      .at(-1);
  }

  /** Finds the message that the broker routed to this delivery. Returns undefined if its publish was not seen. */
  private findRoutedSource(
    copy: Message,
    entry: HistoryEntry,
    connection: Connection | undefined,
  ): Message | undefined {
    const receiver = receiverKey(entry);
    // A message that was still waiting for its PUBREL is the last choice.
    const rank = ({ order, failure }: Message): number => (failure || order > entry.id ? 0 : order);
    const samePayload = preferringBrokerOf(
      copy,
      this.payloadGroup(copy)
        .slice(-MAX_CANDIDATES)
        .filter((message) => (message.retain || !copy.retain) && this.isSame(message, copy)),
    ).sort((a, b) => rank(a) - rank(b));
    const before = samePayload.filter((message) => (message.isWill ? message.order : message.id) < entry.id);
    // Wills that were delivered before the proxy recorded the close that triggered them. A client can get its own will
    // in that way only if it was the broker that ended the connection.
    const mayGetOwnWill = connection?.closed?.by === 'broker';
    const earlyWills = samePayload.filter(
      (message) =>
        message.isWill &&
        message.order > entry.id &&
        message.id < entry.id &&
        (mayGetOwnWill || message.sender?.connection !== entry.origin.connection),
    );
    const isUndelivered = (message: Message): boolean => !this.deliveryTimes.get(message)?.has(receiver);
    const isPrompt = (time: number): boolean => entry.time - time < PROMPT_DELIVERY_MS;
    const candidates = before.filter(isUndelivered).map((message) => ({
      message,
      expected:
        connection && message.sender && expectedByRouting(message, connectionsUpTo(connection), entry.time),
    }));
    const possible = candidates.filter(({ message, expected }) =>
      expected
        ? !isRuledOut(expected)
        : message.sender !== undefined || (message.order > 0 && (entry.qos !== 0 || isPrompt(message.time))),
    );
    // Prefer the newest candidate. An uncertain one counts only if it is recent, and so does an unreleased
    // one, because a broker that does not wait for the PUBREL sends the message at once.
    const likely = possible.findLast(({ message, expected }) => {
      // A member of a shared group that was connected would have got the message at once, if it was chosen.
      const isSure =
        expected?.kind !== 'unknown' && !(expected?.kind === 'shared' && expected.connection === connection);
      return message.failure ? isSure && isPrompt(message.time) : isSure || isPrompt(message.time);
    });
    // Fall back on a recent message even if the model does not expect it: overlapping filters and retries
    // deliver a message twice, and brokers do not always follow the specification.
    const repeat = [...before, ...earlyWills.filter((message) => !isUndelivered(message))].findLast(
      (message) => message.sender && isPrompt(this.deliveryTimes.get(message)?.get(receiver) ?? message.time),
    );
    const retried = isRetry(fromStored(entry.bytes.slice(0, 1)))
      ? before.findLast((message) => !isUndelivered(message))
      : undefined;
    const overlaps = (connection?.session.everMatching(this.topic).length ?? 0) > 1;
    return (
      retried ??
      likely?.message ??
      (overlaps ? repeat : undefined) ??
      earlyWills.find(isUndelivered) ??
      repeat ??
      possible.at(-1)?.message ??
      // Some brokers do queue QoS 0.
      candidates.findLast(({ expected }) => expected?.kind === 'not-queued')?.message
    );
  }
}
