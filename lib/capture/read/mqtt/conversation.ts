import {
  type CloseReason,
  type Denial,
  type Direction,
  type FilterDecision,
  type Packet,
  type Peer,
  splitShare,
} from '../../../api.js';
import { disconnectReason } from '../../../hooks/close-reason.js';
import { typeAt } from '../../../packets/framing.js';
import { isStopped } from '../../../packets/names.js';
import { filtersIn, type ListedFilter } from '../../../record/filters.js';
import type { Clock } from '../../../support/clock.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { ConformanceChecker } from '../../../conformance/checker.js';
import { frameOf, WireError } from '../../../wire/frame.js';
import { ShownConnect } from '../../../wire/mask.js';
import { FIRST_REFUSAL_CODE } from '../../../wire/numbers.js';
import { NO_ALIAS } from '../../../wire/properties.js';
import { connackReason, Reason, reasonName } from '../../../wire/reason-codes.js';
import type { Identity, PriorState } from '../../format.js';
import type { FrameNote } from '../pcap/notes.js';
import type { Budget } from '../budget.js';
import { type Listener, RecordedClient, type RecordedEvent, recordedEvent } from '../recorded.js';
import type { Report } from '../report.js';
import { VersionGuess } from './version-guess.js';

const NO_NOTE: FrameNote = {};
const ENTRY_OVERHEAD = 128;

/** What the conversations of one capture share. */
export interface ConversationContext {
  readonly listener: Listener;
  readonly report: Report;
  readonly budget: Budget;
  readonly now: Clock;
}

/**
 * A map whose entries count against the capture's memory budget. New entries are ignored once the budget is used up.
 */
class BudgetedMap<Value> {
  private readonly entries = new Map<number, { value: Value; weight: number }>();

  constructor(private readonly budget: Budget) {}

  get(key: number): Value | undefined {
    return this.entries.get(key)?.value;
  }

  set(key: number, value: Value, weight: number): void {
    this.delete(key);
    if (this.budget.left < 0) return;
    this.entries.set(key, { value, weight: weight + ENTRY_OVERHEAD });
    this.budget.left -= weight + ENTRY_OVERHEAD;
  }

  delete(key: number): void {
    this.budget.left += this.entries.get(key)?.weight ?? 0;
    this.entries.delete(key);
  }

  clear(): void {
    for (const key of this.entries.keys()) this.delete(key);
  }
}

/**
 * Tracks the MQTT state of one recorded connection, and calls the hooks that the relay would have called on its
 * observers.
 */
export class Conversation {
  private readonly client: RecordedClient;
  private readonly checker: ConformanceChecker;
  private state: 'unseen' | 'connecting' | 'connected' | 'over' = 'unseen';
  private knowsVersion = false;
  private guess: VersionGuess | undefined;
  /** Whether the client's identity came from a note in the capture, which takes precedence over the packets. */
  private hasStoredIdentity = false;
  /** The reason given by a DISCONNECT or a refusing CONNACK, to report when the connection ends. */
  private closeReason: CloseReason | undefined;
  /** Topics by alias. Downlink aliases are stored as negative numbers. */
  private aliases: BudgetedMap<string> | undefined;
  /** The filters of each unacknowledged SUBSCRIBE or UNSUBSCRIBE, by packet id. */
  private requests: BudgetedMap<ListedFilter[]> | undefined;

  /** `peer.target` is the server's address. It is only displayed, never connected to. */
  constructor(
    private readonly context: ConversationContext,
    connection: number,
    private readonly peer: Peer & { readonly target?: string | undefined },
  ) {
    this.client = new RecordedClient(connection, peer.address, peer.port, peer.transport);
    this.client.target = peer.target;
    this.checker = new ConformanceChecker(context.now);
  }

  /** Applies the client identity that mproxy stored in a note. */
  identify({
    id,
    protocolVersion,
    keepalive = 0,
    username,
    assignedId,
    target,
    sessionPresent = false,
    topicPrefix,
    authMethod,
    roles = [],
  }: Identity): void {
    if (id === undefined || protocolVersion === undefined) return;
    Object.assign(this.client, {
      id,
      protocolVersion,
      keepalive,
      username,
      assignedId,
      target,
      sessionPresent,
      topicPrefix,
      authMethod,
      roles,
      isKnown: true,
    });
    this.knowsVersion = this.hasStoredIdentity = true;
    // A saved history may hold only some packets. Defects that depend on seeing all of them are stored in the notes.
    this.missed();
  }

  /**
   * Records that some packets are missing from the capture, which disables the conformance checks that need all of
   * them.
   */
  missed(): void {
    this.checker.loseTrack();
  }

  /**
   * Passes upcoming packets to the version guess, so that the first ones are already read with the right MQTT
   * version.
   */
  preview(packets: readonly Buffer[]): void {
    if (!this.knowsVersion) (this.guess ??= new VersionGuess()).preview(packets);
  }

  packet(direction: Direction, bytes: Buffer, note: FrameNote = NO_NOTE): void {
    const { client, context } = this;
    if (this.state === 'over') return;
    if (note.client) this.identify(note.client);
    let event: RecordedEvent;
    try {
      if (this.state === 'unseen' && typeAt(bytes) === 'connect') this.readIdentity(bytes);
      else if (!this.knowsVersion) this.guessVersion(bytes);
      if (note.standIn ?? !client.isKnown) this.missed();
      if (note.standIn) {
        this.resume(note.standing);
        return;
      }
      event = recordedEvent(bytes, direction, note, {
        checker: this.checker,
        version: client.protocolVersion,
        isVersionGuessed: !this.knowsVersion,
        topicOf: (written, alias) => this.topicOf(direction, written, alias),
      });
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      context.report.count('packets that are truncated before their payload', hostAndPort(client));
      return;
    }

    if (this.state === 'unseen' && event.type !== 'connect') this.joinMidStream(event);
    if (this.state === 'unseen') this.state = 'connecting';
    context.report.packets++;
    if (event.isShortened) context.report.count('packets of which the capture has only the start');
    if (event.outcome === 'rewritten' && event.filterDecisions?.some(({ outcome }) => outcome === 'unknown'))
      context.report.count(
        'packets for which the capture does not show which filters were denied',
        hostAndPort(client),
      );
    if (event.type === 'connack') this.readSessionInfo(event.packet);
    if (event.reason !== undefined) this.reportDenials(event);
    context.listener.packet?.(client, event);
    if (event.type !== 'publish' && !isStopped(event.outcome)) this.trackSession(event);
  }

  /**
   * Reports the end of the connection. `storedReason` comes from mproxy's own captures, and overrides `by` and `how`.
   */
  end(by: 'client' | 'broker', how: string, storedReason?: CloseReason): void {
    const { listener } = this.context;
    const closed = storedReason ?? this.closeReason ?? { code: `${by}-closed`, by, message: how };
    const defect = storedReason ? undefined : this.checker.causeOfClose(closed);
    const reason = defect ? { ...closed, defect } : closed;
    const { state } = this;
    this.state = 'over';
    this.aliases?.clear();
    this.requests?.clear();
    if (state === 'over') return;
    if (state !== 'unseen' || (storedReason && this.client.isKnown))
      listener.disconnect?.(this.client, reason);
    else if (storedReason) listener.rejection?.(this.peer, reason);
  }

  private readIdentity(connect: Buffer): void {
    if (this.hasStoredIdentity) return;
    const {
      clientId: id,
      username,
      version: protocolVersion,
      keepalive,
    } = new ShownConnect(frameOf(connect));
    Object.assign(this.client, { id, username, protocolVersion, keepalive, isKnown: true });
    this.knowsVersion = true;
  }

  private guessVersion(packet: Buffer): void {
    (this.guess ??= new VersionGuess()).see(packet);
    this.client.protocolVersion = this.guess.version;
  }

  /** Starts a conversation whose first captured packet is not a CONNECT. */
  private joinMidStream({ type }: RecordedEvent): void {
    if (!this.client.isKnown)
      this.context.report.count(
        'connections without their CONNECT, whose client is unknown and whose MQTT version is guessed',
        hostAndPort(this.client),
      );
    if (type !== 'connack') this.accept();
  }

  /**
   * Restores the state stored with a placeholder CONNECT, unless an earlier file has already introduced the
   * connection.
   */
  private resume(priorState: PriorState | undefined): void {
    if (this.state !== 'unseen' || !priorState) return;
    this.client.priorState = priorState;
    this.accept();
    this.context.listener.subscribe?.(
      this.client,
      priorState.granted.map(({ topic, qos, share }) => ({ topic, qos, share })),
    );
  }

  private accept(): void {
    this.state = 'connected';
    this.context.listener.connect?.(this.client);
  }

  private topicOf(direction: Direction, written: string, alias: number): string {
    if (alias === NO_ALIAS) return written;
    const key = direction === 'uplink' ? alias : -alias;
    this.aliases ??= new BudgetedMap(this.context.budget);
    if (written !== '') this.aliases.set(key, written, 2 * written.length);
    const topic = this.aliases.get(key) ?? written;
    if (topic === '')
      this.context.report.count(
        'messages whose topic alias was set before the capture began',
        hostAndPort(this.client),
      );
    return topic;
  }

  private readSessionInfo(connack: Packet | undefined): void {
    if (this.hasStoredIdentity || connack?.cmd !== 'connack') return;
    this.client.sessionPresent = connack.sessionPresent;
    this.client.assignedId = connack.properties?.assignedClientIdentifier;
  }

  private reportDenials(event: RecordedEvent): void {
    const { type, direction, filterDecisions = [] } = event;
    const reportDenial = (
      action: Denial['action'],
      topic: string | undefined,
      denied: RecordedEvent | FilterDecision,
    ): void => {
      const { outcome, reason = '', reasonKind: kind, handler = '' } = denied;
      if (outcome === 'denied')
        this.context.listener.denial?.(this.client, { action, topic, reason, kind, handler });
    };
    if (type === 'subscribe' || type === 'unsubscribe')
      for (const decision of filterDecisions) reportDenial(type, decision.asked, decision);
    else if (type === 'publish' || type === 'connect')
      reportDenial(direction === 'uplink' ? type : 'deliver', event.topic, event);
  }

  private trackSession(event: RecordedEvent): void {
    const { type, direction, packetId = 0 } = event;
    if (type === 'connack') {
      this.onConnack(event.after ?? event.packet);
    } else if (type === 'subscribe' || type === 'unsubscribe') {
      const filters = filtersIn(event.after ?? event.packet);
      (this.requests ??= new BudgetedMap(this.context.budget)).set(
        packetId,
        filters,
        2 * event.size + ENTRY_OVERHEAD * filters.length,
      );
    } else if ((type === 'suback' || type === 'unsuback') && event.outcome !== 'generated') {
      this.onSubscriptionAck(event.packet, this.requests?.get(packetId) ?? []);
      this.requests?.delete(packetId);
    } else if (type === 'disconnect') {
      this.closeReason ??= disconnectReason(direction === 'uplink' ? 'client' : 'broker', event.reasonNames);
    }
  }

  private onConnack(connack: Packet | undefined): void {
    if (connack?.cmd !== 'connack' || this.state !== 'connecting') return;
    const reasonCode = connackReason(connack.reasonCode ?? connack.returnCode ?? 0);
    if (reasonCode === Reason.success) this.accept();
    else
      this.closeReason = {
        code: 'broker-refused',
        by: 'broker',
        message: `the broker refused the connection: ${reasonName(reasonCode)}`,
        reasonCode,
      };
  }

  private onSubscriptionAck(answer: Packet | undefined, filters: readonly ListedFilter[]): void {
    if (answer?.cmd !== 'suback' && answer?.cmd !== 'unsuback') return;
    const codes = (answer.granted as number[] | undefined) ?? [];
    const succeeded = filters.flatMap(({ filter }, index) => {
      const { topic, share } = splitShare(filter);
      const code = codes[index] ?? 0;
      return code < FIRST_REFUSAL_CODE
        ? [{ topic, share, qos: code === 1 || code === 2 ? code : 0 } as const]
        : [];
    });
    if (succeeded.length === 0) return;
    if (answer.cmd === 'suback') this.context.listener.subscribe?.(this.client, succeeded);
    else
      this.context.listener.unsubscribe?.(
        this.client,
        succeeded.map(({ topic }) => topic),
        succeeded,
      );
  }
}
