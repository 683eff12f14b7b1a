// Replaces what playing a saved capture's packets has inferred with what the live inspector knew. See save.ts.

import { RecordedClient } from '../../capture/read/recorded.js';
import { parseJson } from '../../support/json.js';
import { Session } from '../analysis/model/session.js';
import { linkToPrevious } from '../analysis/model/sessions.js';
import { Connection } from '../store/connection.js';
import type { Recorder } from '../store/recorder.js';
import { DamagedValueError } from './codec.js';
import { RECORD, type SavedConnection, type SavedRecord } from './records.js';

/** Pairs the id that each packet had in the saved inspector with the id that it has in the opened one. */
export class IdPairs {
  private readonly saved = [0];
  private readonly opened = [0];

  add(saved: number, opened: number): void {
    if (saved <= (this.saved.at(-1) ?? 0)) return;
    this.saved.push(saved);
    this.opened.push(opened);
  }

  /** A position between two packets stays between them, and positions keep their order. */
  readonly orderOf = (order: number): number => {
    let low = 0;
    for (let high = this.saved.length; high - low > 1;) {
      const middle = (low + high) >>> 1;
      if ((this.saved[middle] ?? 0) <= order) low = middle;
      else high = middle;
    }
    const from = this.saved[low] ?? 0;
    const start = this.opened[low] ?? 0;
    const to = this.saved[low + 1];
    const end = this.opened[low + 1] ?? Math.floor(start) + 1;
    // After the last packet there is no upper bound, so the fraction only approaches 1.
    return start + (end - start) * ((order - from) / ((to ?? order + 1024) - from));
  };
}

/** Returns undefined if a record is damaged, or the last one is missing. */
export function readRecords(texts: readonly string[], { orderOf }: IdPairs): SavedRecord[] | undefined {
  try {
    const records = texts.map((text) => RECORD.load(parseJson(text), orderOf));
    return records.at(-1)?.end ? records : undefined;
  } catch (error) {
    if (error instanceof DamagedValueError) return undefined;
    throw error;
  }
}

function clientOf({ origin, login }: SavedConnection): RecordedClient {
  const {
    connection,
    address,
    port,
    transport,
    clientId: id,
    username,
    protocolVersion,
    topicPrefix,
  } = origin;
  const { authMethod, roles = [] } = login ?? {};
  const identity = { id, username, protocolVersion, topicPrefix, authMethod, roles };
  return Object.assign(new RecordedClient(connection, address, port, transport), identity);
}

function restoreConnections({ connections, model }: Recorder, records: readonly SavedConnection[]): void {
  const byNumber = new Map<number | undefined, Connection>();
  const restored = records.map((record) => {
    const { origin, state, login, session } = record;
    const client = clientOf(record);
    const connection = Object.assign(new Connection(client, state.since), state, { lastLogin: login });
    const previous = byNumber.get(record.previous);
    if (previous) linkToPrevious(connection, previous);
    connection.brokerSide.session = session ? Session.from(session) : byNumber.get(record.sessionOf)?.session;
    byNumber.set(origin.connection, connection);
    return { ...record, client, connection };
  });
  const listed = restored.filter(({ isListed }) => isListed);
  connections.restore(
    listed.filter(({ state }) => !state.closed).sort((a, b) => a.origin.connection - b.origin.connection),
    listed
      .flatMap(({ connection }) => (connection.closed ? connection : []))
      .sort((a, b) => a.closedAt - b.closedAt),
  );
  model.sessions.restore(restored.flatMap(({ connection, isAway }) => (isAway ? connection : [])));
}

export function restore(recorder: Recorder, records: readonly SavedRecord[]): void {
  const { model, brokers, connections, diagnoses, coverage } = recorder;
  restoreConnections(
    recorder,
    records.flatMap(({ connection }) => connection ?? []),
  );
  diagnoses.restore(records.flatMap(({ diagnosis }) => diagnosis ?? []));
  connections.rejections.length = 0;
  model.failedPublishes.clear();
  // Playing a connection without its DISCONNECT fires a will that the broker discarded.
  for (const topic of model.topics.all()) {
    if (topic.lastPublished?.isWill) topic.lastPublished = undefined;
    if (topic.lastRetained?.isWill) topic.lastRetained = undefined;
  }
  for (const { topic, failedPublish, broker, rejection, end } of records) {
    if (topic) Object.assign(model.topics.getOrCreate(topic.name), topic);
    if (failedPublish?.failure) {
      // The broker's refusal may be among the packets that the file leaves out.
      model.topics.find(failedPublish.topic)?.undoPublish(failedPublish.id);
      model.recordFailure(failedPublish, failedPublish.failure);
    }
    if (broker) brokers.states.set(broker.target, broker);
    if (rejection) connections.rejections.push(rejection);
    if (!end) continue;
    coverage.hasAllClients = end.hasAllClients;
    coverage.completeMessages = end.completeMessages && new Set(end.completeMessages);
  }
}
