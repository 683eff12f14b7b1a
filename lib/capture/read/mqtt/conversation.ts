import {
  type CloseReason,
  type Denial,
  type Direction,
  type FilterDecision,
  type Packet,
  type Peer,
  splitShare,
} from '../../../api.js';
import { goodbyeReason } from '../../../hooks/close-reason.js';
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
import type { Identity, Standing } from '../../format.js';
import type { Remark } from '../pcap/notes.js';
import type { Budget } from '../budget.js';
import { type Listener, RecordedClient, type RecordedEvent, recordedEvent } from '../recorded.js';
import type { Report } from '../report.js';
import { VersionGuess } from './version-guess.js';

const NO_REMARK: Remark = {};
const ENTRY_OVERHEAD = 128;

/** What the conversations of one capture share. */
export interface Stage {
  readonly listener: Listener;
  readonly report: Report;
  readonly budget: Budget;
  readonly now: Clock;
}

/** A map whose entries count against the capture's budget. Once that is spent, it takes no more. */
class Remembered<Value> {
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

/** Follows one recorded connection, and tells the listener what the relay would have told its observers. */
export class Conversation {
  private readonly client: RecordedClient;
  private readonly referee: ConformanceChecker;
  private state: 'unseen' | 'connecting' | 'connected' | 'over' = 'unseen';
  private knowsVersion = false;
  private guess: VersionGuess | undefined;
  private isNoted = false;
  private goodbye: CloseReason | undefined;
  private aliases: Remembered<string> | undefined;
  private requests: Remembered<ListedFilter[]> | undefined;

  /** `peer.target` is the server's address, which is only ever shown. */
  constructor(
    private readonly stage: Stage,
    connection: number,
    private readonly peer: Peer & { readonly target?: string | undefined },
  ) {
    this.client = new RecordedClient(connection, peer.address, peer.port, peer.transport);
    this.client.target = peer.target;
    this.referee = new ConformanceChecker(stage.now);
  }

  identify({
    id,
    protocolVersion,
    keepalive = 0,
    username,
    assignedId,
    target,
    sessionPresent = false,
    topicPrefix,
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
      isKnown: true,
    });
    this.knowsVersion = this.isNoted = true;
    // A saved history may be a selection, and the defects that need every packet are in the notes.
    this.missed();
  }

  /** Some of its packets are not in the capture. */
  missed(): void {
    this.referee.loseTrack();
  }

  /** Tells it of packets that are about to come, to guess the version by. */
  foresee(packets: readonly Buffer[]): void {
    if (!this.knowsVersion) (this.guess ??= new VersionGuess()).foresee(packets);
  }

  packet(direction: Direction, bytes: Buffer, remark: Remark = NO_REMARK): void {
    const { client, stage } = this;
    if (this.state === 'over') return;
    if (remark.client) this.identify(remark.client);
    let event: RecordedEvent;
    try {
      if (this.state === 'unseen' && typeAt(bytes) === 'connect') this.readIdentity(bytes);
      else if (!this.knowsVersion) this.guessVersion(bytes);
      if (remark.standIn ?? !client.isKnown) this.missed();
      if (remark.standIn) {
        this.resume(remark.standing);
        return;
      }
      event = recordedEvent(bytes, direction, remark, {
        referee: this.referee,
        version: client.protocolVersion,
        isVersionGuessed: !this.knowsVersion,
        topicOf: (written, alias) => this.topicOf(direction, written, alias),
      });
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      stage.report.count('packets that are cut before their payload', hostAndPort(client));
      return;
    }

    if (this.state === 'unseen' && event.type !== 'connect') this.join(event);
    if (this.state === 'unseen') this.state = 'connecting';
    stage.report.packets++;
    if (event.isShortened) stage.report.count('packets of which the capture has only the start');
    if (event.outcome === 'rewritten' && event.filterDecisions?.some(({ outcome }) => outcome === 'unknown'))
      stage.report.count(
        'packets of which the capture does not tell which filters were denied',
        hostAndPort(client),
      );
    if (event.type === 'connack') this.readTerms(event.packet);
    if (event.reason !== undefined) this.tellDenials(event);
    stage.listener.packet?.(client, event);
    if (event.type !== 'publish' && !isStopped(event.outcome)) this.follow(event);
  }

  /** `noted` is the reason that our own captures give. */
  end(by: 'client' | 'broker', how: string, noted?: CloseReason): void {
    const { listener } = this.stage;
    const told = noted ?? this.goodbye ?? { code: `${by}-closed`, by, message: how };
    const defect = noted ? undefined : this.referee.causeOfClose(told);
    const reason = defect ? { ...told, defect } : told;
    const { state } = this;
    this.state = 'over';
    this.aliases?.clear();
    this.requests?.clear();
    if (state === 'over') return;
    if (state !== 'unseen' || (noted && this.client.isKnown)) listener.disconnect?.(this.client, reason);
    else if (noted) listener.rejection?.(this.peer, reason);
  }

  private readIdentity(connect: Buffer): void {
    if (this.isNoted) return;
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

  private join({ type }: RecordedEvent): void {
    if (!this.client.isKnown)
      this.stage.report.count(
        'connections without their CONNECT, whose client is unknown and whose MQTT version is guessed',
        hostAndPort(this.client),
      );
    if (type !== 'connack') this.accept();
  }

  /** A stand-in tells nothing new of a connection that an earlier file had. */
  private resume(standing: Standing | undefined): void {
    if (this.state !== 'unseen' || !standing) return;
    this.client.standing = standing;
    this.accept();
    this.stage.listener.subscribe?.(
      this.client,
      standing.granted.map(({ topic, qos, share }) => ({ topic, qos, share })),
    );
  }

  private accept(): void {
    this.state = 'connected';
    this.stage.listener.connect?.(this.client);
  }

  private topicOf(direction: Direction, written: string, alias: number): string {
    if (alias === NO_ALIAS) return written;
    const key = direction === 'uplink' ? alias : -alias;
    this.aliases ??= new Remembered(this.stage.budget);
    if (written !== '') this.aliases.set(key, written, 2 * written.length);
    const topic = this.aliases.get(key) ?? written;
    if (topic === '')
      this.stage.report.count(
        'messages whose topic alias was set before the capture began',
        hostAndPort(this.client),
      );
    return topic;
  }

  private readTerms(connack: Packet | undefined): void {
    if (this.isNoted || connack?.cmd !== 'connack') return;
    this.client.sessionPresent = connack.sessionPresent;
    this.client.assignedId = connack.properties?.assignedClientIdentifier;
  }

  private tellDenials(event: RecordedEvent): void {
    const { type, direction, filterDecisions = [] } = event;
    const tell = (
      action: Denial['action'],
      topic: string | undefined,
      denied: RecordedEvent | FilterDecision,
    ): void => {
      const { outcome, reason = '', reasonKind: kind, handler = '' } = denied;
      if (outcome === 'denied')
        this.stage.listener.denial?.(this.client, { action, topic, reason, kind, handler });
    };
    if (type === 'subscribe' || type === 'unsubscribe')
      for (const decision of filterDecisions) tell(type, decision.asked, decision);
    else if (type === 'publish' || type === 'connect')
      tell(direction === 'uplink' ? type : 'deliver', event.topic, event);
  }

  private follow(event: RecordedEvent): void {
    const { type, direction, packetId = 0 } = event;
    if (type === 'connack') {
      this.answered(event.after ?? event.packet);
    } else if (type === 'subscribe' || type === 'unsubscribe') {
      const filters = filtersIn(event.after ?? event.packet);
      (this.requests ??= new Remembered(this.stage.budget)).set(
        packetId,
        filters,
        2 * event.size + ENTRY_OVERHEAD * filters.length,
      );
    } else if ((type === 'suback' || type === 'unsuback') && event.outcome !== 'generated') {
      this.granted(event.packet, this.requests?.get(packetId) ?? []);
      this.requests?.delete(packetId);
    } else if (type === 'disconnect') {
      this.goodbye ??= goodbyeReason(direction === 'uplink' ? 'client' : 'broker', event.reasonNames);
    }
  }

  private answered(connack: Packet | undefined): void {
    if (connack?.cmd !== 'connack' || this.state !== 'connecting') return;
    const reasonCode = connackReason(connack.reasonCode ?? connack.returnCode ?? 0);
    if (reasonCode === Reason.success) this.accept();
    else
      this.goodbye = {
        code: 'broker-refused',
        by: 'broker',
        message: `the broker refused the connection: ${reasonName(reasonCode)}`,
        reasonCode,
      };
  }

  private granted(answer: Packet | undefined, filters: readonly ListedFilter[]): void {
    if (answer?.cmd !== 'suback' && answer?.cmd !== 'unsuback') return;
    const codes = (answer.granted as number[] | undefined) ?? [];
    const done = filters.flatMap(({ filter }, index) => {
      const { topic, share } = splitShare(filter);
      const code = codes[index] ?? 0;
      return code < FIRST_REFUSAL_CODE
        ? [{ topic, share, qos: code === 1 || code === 2 ? code : 0 } as const]
        : [];
    });
    if (done.length === 0) return;
    if (answer.cmd === 'suback') this.stage.listener.subscribe?.(this.client, done);
    else
      this.stage.listener.unsubscribe?.(
        this.client,
        done.map(({ topic }) => topic),
        done,
      );
  }
}
