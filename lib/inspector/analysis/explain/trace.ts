// Tells which message each delivery on a topic is of. Payloads narrow it down, and the model decides among equal ones.

import { byRouting, isRuledOut } from '../model/expected-delivery.js';
import { isAlike, type Message, messageIn } from '../model/message.js';
import { staysUpTo } from '../model/sessions.js';
import { isRetry } from '../../../packets/framing.js';
import type { Connection } from '../../store/connection.js';
import { brokerTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import { fromStored } from '../../store/stored-bytes.js';
import { brokerBytes, payloadBytes } from '../../store/stored-packet.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';

/** A delivery that comes this soon after a message with its payload is of that message, whatever the model says. */
export const PROMPT = 5000;
/** The broker can send a will before the proxy has seen all of the close. */
const WILL_LEAD = 2000;
const MAX_CANDIDATES = 16;
/** Even a capture of few bytes a frame has so much of a payload. */
const KEY_BYTES = 32;

export interface Receipt {
  readonly entry: HistoryEntry;
  readonly message: Message;
  /** Whether it was sent to a new subscription, as the topic's retained value. */
  readonly isRetained: boolean;
}

export function receiverOf({ origin }: Pick<HistoryEntry, 'origin'>): string {
  return origin.clientId || `\0${origin.connection}`;
}

function exchangeOf(entry: HistoryEntry): string {
  return `${entry.packetId ?? 0} ${receiverOf(entry)}`;
}

export class Trace {
  /** The newest message that the broker had, of those that are known. */
  last: Message | undefined;
  /** Oldest first. */
  readonly receipts: Receipt[] = [];
  /** What the proxy itself delivered. */
  readonly generated: HistoryEntry[] = [];
  readonly messages: Message[] = [];
  private readonly alike = new Map<string, Message[]>();
  /** For each message, when each receiver got it. */
  private readonly given = new Map<Message, Map<string, number>>();
  private readonly connections = new Map<number, Connection>();
  /** The last few to be retained, which may lie far back among equal ones. */
  private retained: Message[] = [];
  private readonly unreleased = new Map<string, Message>();
  private outsider: Receipt | undefined;

  private constructor(
    private readonly recorder: Recorder,
    private readonly topic: string,
  ) {}

  static async of(recorder: Recorder, topic: string): Promise<Trace> {
    const trace = new Trace(recorder, topic);
    await trace.read();
    return trace;
  }

  receiptsOf({ id }: Message): Receipt[] {
    return this.receipts.filter(({ message }) => message.id === id);
  }

  /** The model keeps a payload's start, and the history may have more. */
  isSame(one: Message, other: Message): boolean {
    if (!isAlike(one, other)) return false;
    if (one.size <= one.value.length) return true;
    const [first, second] = [one, other].map(({ id, isWill, value, size }) => {
      const entry = isWill ? undefined : this.recorder.history.get(id);
      return { size, value: entry ? payloadBytes(entry, brokerBytes(entry)).toString('latin1') : value };
    });
    return !first || !second || isAlike(first, second);
  }

  private async read(): Promise<void> {
    const { history, model, connections } = this.recorder;
    for (const one of [...connections.all(), ...model.sessions.absent()].flatMap(staysUpTo))
      this.connections.set(one.origin.connection, one);
    const { sent, retaining, stray } = model.topics.find(this.topic) ?? {};
    const held = [retaining, sent, stray].flatMap((one) =>
      one?.sender || (one && !history.get(one.id)) ? one : [],
    );
    const known = new Map([...this.wills(), ...held].map((one) => [one.id, one]));
    const entries = await history.search((one) =>
      one.type === 'publish'
        ? brokerTopic(one) === this.topic
        : one.type === 'pubrel' && one.direction === 'uplink',
    );

    // Wills and what has left the history have no PUBLISH in it, and join in their turn.
    const waiting = [...known.values()].filter(({ isWill, id }) => isWill || !history.get(id));
    waiting.sort((one, other) => other.time - one.time);
    const pace = new TimeSlicer();
    for (const entry of entries) {
      if (pace.shouldYield) await pace.yieldToRelay();
      for (let next; (next = waiting.at(-1)) && next.time - WILL_LEAD <= entry.time; waiting.pop())
        this.add(next);
      const message = known.get(entry.id);
      if (entry.direction === 'downlink') this.noteDelivery(entry);
      else if (entry.type === 'pubrel') this.noteRelease(entry);
      else if (message) this.add(message);
      else if (wasSent(entry)) this.notePublish(entry);
    }
    for (const message of waiting.reverse()) this.add(message);

    const wills = this.receipts.map(({ message }) => message).filter(({ isWill }) => isWill);
    const candidates = [...held, this.outsider?.message, wills.at(-1)].filter((one) => one !== undefined);
    this.last =
      candidates.sort((one, other) => one.order - other.order).at(-1) ?? this.receipts.at(-1)?.message;
  }

  private wills(): Message[] {
    return [...this.connections.values()].flatMap(({ stay: { will }, sender }) =>
      will?.topic === this.topic && (will.state === 'fired' || will.state === 'doubtful')
        ? will.asMessage(sender)
        : [],
    );
  }

  private messageOf(entry: HistoryEntry): Message {
    const { connection, clientId } = entry.origin;
    const sender = this.connections.get(connection)?.sender ?? { connection, clientId };
    return messageIn(
      entry,
      fromStored(brokerBytes(entry)),
      entry.direction === 'uplink' ? sender : undefined,
    );
  }

  private likeOf({ size, value }: Message): Message[] {
    const key = `${size} ${value.length < Math.min(size, KEY_BYTES) ? '' : value.slice(0, KEY_BYTES)}`;
    const known = this.alike.get(key) ?? [];
    this.alike.set(key, known);
    return known;
  }

  private add(message: Message): void {
    this.likeOf(message).push(message);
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
    const asks = connection?.session.everMatching(this.topic).map((one) => one.askedForRetained) ?? [];
    const wasAskedFor = (order: number): boolean =>
      asks.length === 0 || asks.some((ask) => ask && ask.order > order && entry.time - ask.time < PROMPT);
    const retained = copy.retain ? this.retainedLike(copy) : undefined;
    const source =
      retained && wasAskedFor(retained.order) ? retained : (this.routed(copy, entry, connection) ?? retained);
    // A retained value from elsewhere is older than all that was seen.
    const message = source ?? (copy.retain && wasAskedFor(0) ? { ...copy, order: 0 } : copy);
    if (!source) this.add(message);
    const isRetained =
      copy.retain && (asks.length === 0 || asks.some((ask) => ask && ask.order > message.order));
    const receipt = { entry, message, isRetained };
    this.receipts.push(receipt);
    this.given.set(
      message,
      (this.given.get(message) ?? new Map<string, number>()).set(receiverOf(entry), entry.time),
    );

    if (isRetained) return;
    if (!source) this.outsider = receipt;
    // What came before a known message was only an earlier one that lagged.
    else if (source.sender && this.outsider && receiverOf(this.outsider.entry) === receiverOf(entry))
      this.outsider = undefined;
  }

  /** A QoS 2 message goes on at its PUBREL. */
  private notePublish(entry: HistoryEntry): void {
    const message = this.messageOf(entry);
    this.add(message);
    if (message.qos !== 2) return;
    message.hitch = { kind: 'unreleased' };
    this.unreleased.set(exchangeOf(entry), message);
  }

  private noteRelease(pubrel: HistoryEntry): void {
    const message = this.unreleased.get(exchangeOf(pubrel));
    this.unreleased.delete(exchangeOf(pubrel));
    if (message) Object.assign(message, { hitch: undefined, order: pubrel.id, time: pubrel.time });
  }

  private retainedLike(copy: Message): Message | undefined {
    const held = this.retained.filter(
      (one) => !one.hitch && one.order < copy.order && this.isSame(one, copy),
    );
    return held.sort((one, other) => one.order - other.order).at(-1);
  }

  /** The message that a subscription brought. Undefined for one whose publish was not seen. */
  private routed(
    copy: Message,
    entry: HistoryEntry,
    connection: Connection | undefined,
  ): Message | undefined {
    const receiver = receiverOf(entry);
    // One that was still held for its PUBREL is the last choice.
    const rank = ({ order, hitch }: Message): number => (hitch || order > entry.id ? 0 : order);
    const like = this.likeOf(copy)
      .slice(-MAX_CANDIDATES)
      .filter((one) => (one.retain || !copy.retain) && this.isSame(one, copy))
      .sort((one, other) => rank(one) - rank(other));
    const before = like.filter((one) => (one.isWill ? one.order : one.id) < entry.id);
    const early = like.filter((one) => one.isWill && one.order > entry.id && one.id < entry.id);
    const isNew = (one: Message): boolean => !this.given.get(one)?.has(receiver);
    const isPrompt = (time: number): boolean => entry.time - time < PROMPT;
    const fates = before.filter(isNew).map((one) => ({
      one,
      fate: connection && one.sender && byRouting(one, staysUpTo(connection), entry.time),
    }));
    const possible = fates.filter(({ one, fate }) =>
      fate
        ? !isRuledOut(fate)
        : one.sender !== undefined || (one.order > 0 && (entry.qos !== 0 || isPrompt(one.time))),
    );
    // A broker that does not wait for the PUBREL sends a message at once.
    const likely = possible.findLast(({ one, fate }) => {
      const isSure = fate?.kind !== 'unknown';
      return one.hitch ? isSure && isPrompt(one.time) : isSure || isPrompt(one.time);
    });
    // Overlapping filters and retries bring a message twice, and brokers bend the rules.
    const repeat = [...before, ...early.filter((one) => !isNew(one))].findLast(
      (one) => one.sender && isPrompt(this.given.get(one)?.get(receiver) ?? one.time),
    );
    const retried = isRetry(fromStored(entry.bytes.slice(0, 1)))
      ? before.findLast((one) => !isNew(one))
      : undefined;
    const overlaps = (connection?.session.everMatching(this.topic).length ?? 0) > 1;
    return (
      retried ??
      likely?.one ??
      (overlaps ? repeat : undefined) ??
      early.find(isNew) ??
      repeat ??
      possible.at(-1)?.one
    );
  }
}
