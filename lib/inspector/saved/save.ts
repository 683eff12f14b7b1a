// Chooses what a saved capture carries besides its packets. Replaying a part of the traffic would give a wrong model of
// the broker, so the file holds the live model itself, as far as the filter allows: the sessions of the clients that
// it chooses, and the topics whose last message it has with every delivery. Apart from wills, no record holds a payload
// that is not in a saved packet.

import type { SavedNote } from '../../capture/format.js';
import type { Message } from '../analysis/model/message.js';
import type { Session } from '../analysis/model/session.js';
import { connectionsUpTo } from '../analysis/model/sessions.js';
import type { Filter } from '../filter.js';
import { type Connection, loginOf } from '../store/connection.js';
import { brokerTopic, clientTopic, type HistoryEntry } from '../store/history.js';
import type { Recorder } from '../store/recorder.js';
import { RECORD, type SavedConnection, type SavedRecord } from './records.js';

export interface Selection extends Pick<Filter, 'isClient'> {
  /** The packets to save, oldest first. */
  readonly entries: readonly HistoryEntry[];
  /** The filter that chose them, as people read it. Empty if there was none. */
  readonly description: string;
}

/** Says what a saved capture leaves out. Returns undefined if it leaves out nothing. */
export function describeLeftOut({ filter, filtered, evicted, isFromPart }: SavedNote): string | undefined {
  const parts = [
    filtered > 0 && `${filtered} packets that its filter did not choose (${filter})`,
    evicted > 0 && `${evicted} packets that had left the history`,
    isFromPart && 'whatever was missing from the capture that it was saved from',
  ].filter(Boolean);
  return parts.length > 0 ? `This capture leaves out ${parts.join(', and ')}.` : undefined;
}

function withoutPayload(message: Message): Message {
  return { ...message, value: '', properties: '' };
}

/** The state of a recorder at the time of saving. Connections are read only as they are written, to spread the work. */
export class SavedState {
  readonly note: SavedNote;
  private readonly savedIds: ReadonlySet<number>;
  /** For each name of a topic, the position in the history of its last message that the file leaves out. */
  private readonly lastLeftOut = new Map<string, number>();
  private readonly listed: ReadonlySet<Connection>;
  private readonly away: ReadonlySet<Connection>;
  private readonly connections: readonly Connection[];
  /** For each session that has been written, the number of the connection whose record holds it. */
  private readonly sessionOwners = new Map<Session, number>();
  private readonly others: SavedRecord[] = [];
  private readonly completeMessages: number[] = [];
  private hasAllMessages = true;
  private readonly hasAllClients: boolean;

  constructor(
    private readonly recorder: Recorder,
    { entries, isClient, description }: Selection,
  ) {
    const { history, model, coverage, connections, brokers, diagnoses } = recorder;
    const time = recorder.now();
    model.advance(time);
    this.savedIds = new Set(entries.map(({ id }) => id));
    const filtered = this.findLeftOut();
    const evicted = history.nextId - 1 - entries.length - filtered;
    const isFromPart = coverage.leftOut !== undefined || coverage.hasGaps || history.lastSkipped > 0;
    this.note = { time, filter: description, filtered, evicted, isFromPart };

    this.listed = new Set(connections.all());
    this.away = new Set(model.sessions.disconnected());
    const all = [...new Set([...this.listed, ...this.away].flatMap(connectionsUpTo))];
    const chosen = new Set(all.filter(({ origin }) => isClient(origin)).map(deviceOf));
    this.connections = all.filter((connection) => chosen.has(deviceOf(connection)));
    this.hasAllClients = coverage.hasAllClients && this.connections.length === all.length;
    const numbers = new Set(this.connections.map(({ origin }) => origin.connection));
    const isChosen = (connection = 0): boolean => this.hasAllClients || numbers.has(connection);

    this.findDoubtfulDeliveries();
    this.findLeftOutLateMessages();
    this.addTopics();
    for (const failed of model.failedPublishes.rvalues() as Iterable<Message>) {
      this.noteLastMessages([failed]);
      if (!isChosen(failed.sender?.connection)) continue;
      this.others.push({ failedPublish: this.savedIds.has(failed.id) ? failed : withoutPayload(failed) });
    }
    for (const [target, state] of brokers.states) this.others.push({ broker: { ...state, target } });
    if (this.hasAllClients) for (const rejection of connections.rejections) this.others.push({ rejection });
    for (const diagnosis of diagnoses.all().reverse())
      if (isChosen(diagnosis.connection)) this.others.push({ diagnosis });
  }

  /** The JSON of each record but the last. */
  *records(): Generator<string> {
    if (!this.recorder.coverage.hasSessions) return;
    for (const record of this.others) yield JSON.stringify(RECORD.save(record));
    for (const connection of this.connections)
      yield JSON.stringify(RECORD.save({ connection: this.recordOf(connection) }));
  }

  /** The JSON of the record that ends the file. Undefined if the sessions are not known, so that there are no records. */
  lastRecord(): string | undefined {
    const { hasAllClients, recorder } = this;
    if (!recorder.coverage.hasSessions) return undefined;
    const isWhole = this.hasAllMessages && recorder.coverage.completeMessages === undefined;
    const completeMessages = isWhole ? undefined : this.completeMessages;
    return JSON.stringify(RECORD.save({ end: { hasAllClients, completeMessages } }));
  }

  /** Fills `lastLeftOut`, and returns the number of packets in the history that are not saved. */
  private findLeftOut(): number {
    const { history } = this.recorder;
    let count = 0;
    for (let id = history.oldestId, entry; (entry = history.get(id)); id++) {
      if (this.savedIds.has(id)) continue;
      count++;
      if (entry.type === 'publish') this.lastLeftOut.set(brokerTopic(entry), id).set(clientTopic(entry), id);
    }
    return count;
  }

  /**
   * A delivery that does not match the last publish may be a late one of an earlier message. If the file lacks that
   * message, the delivery must not pass for a newer one.
   */
  private findDoubtfulDeliveries(): void {
    for (const { name, lastPublished, unmatchedDelivery } of this.recorder.model.topics.all())
      if (lastPublished && unmatchedDelivery && this.lastLeftOut.has(name))
        this.leaveOut(lastPublished, unmatchedDelivery.id);
  }

  private leaveOut({ topic, senderTopic }: Message, position: number): void {
    for (const name of [topic, senderTopic])
      this.lastLeftOut.set(name, Math.max(this.lastLeftOut.get(name) ?? 0, position));
  }

  /**
   * A will or a QoS 2 message takes effect later than the packet that carried it. If the file lacks one, a message from
   * between those two times must not pass for the last on its topic.
   */
  private findLeftOutLateMessages(): void {
    const late = this.recorder.model.topics
      .all()
      .flatMap(({ lastPublished }) =>
        lastPublished && lastPublished.order > lastPublished.id ? lastPublished : [],
      )
      .sort((a, b) => a.order - b.order);
    for (const message of late) if (!this.isComplete(message)) this.leaveOut(message, message.order);
  }

  private addTopics(): void {
    const ifSaved = (message: Message | undefined): Message | undefined =>
      message && (message.isWill || message.size === 0 || this.savedIds.has(message.id))
        ? message
        : undefined;
    for (const {
      name,
      last,
      lastPublished,
      unmatchedDelivery,
      lastRetained,
    } of this.recorder.model.topics.all()) {
      // `last` may be a late delivery, so the published message before it counts as a last message too.
      const candidates = [...new Set([last, lastPublished])].filter((message) => message !== undefined);
      if (!last || !this.noteLastMessages(candidates)) continue;
      this.others.push({
        topic: { name, lastPublished, unmatchedDelivery, lastRetained: ifSaved(lastRetained) },
      });
    }
  }

  /** Whether the file has this message, and every later one on its topic. */
  private isComplete({ id, order, isWill, topic, senderTopic }: Message): boolean {
    const { history, coverage } = this.recorder;
    return (
      (isWill ? this.hasAllClients && history.isCompleteSince(order) : history.isCompleteSince(id)) &&
      (coverage.completeMessages?.has(id) ?? true) &&
      [topic, senderTopic].every((name) => (this.lastLeftOut.get(name) ?? -1) < id)
    );
  }

  /** Notes and returns whether all these messages of one topic are complete. */
  private noteLastMessages(messages: readonly Message[]): boolean {
    const isComplete = messages.every((message) => this.isComplete(message));
    if (isComplete) this.completeMessages.push(...messages.map(({ id }) => id));
    this.hasAllMessages &&= isComplete;
    return isComplete;
  }

  private recordOf(connection: Connection): SavedConnection {
    const { origin, previous, lastLogin } = connection;
    const { session } = connection.brokerSide;
    const client = this.recorder.connections.clientOf(origin.connection);
    const sessionOf = session && this.sessionOwners.get(session);
    const state = sessionOf === undefined ? session?.state : undefined;
    if (session && state) this.sessionOwners.set(session, origin.connection);
    return {
      origin,
      state: connection,
      login: client ? loginOf(client) : lastLogin,
      session: state && { ...state, held: state.held && withoutPayload(state.held) },
      sessionOf,
      previous: previous?.origin.connection,
      isListed: this.listed.has(connection),
      isAway: this.away.has(connection),
    };
  }
}

function deviceOf({ origin }: Connection): string | number {
  return origin.clientId || origin.connection;
}
