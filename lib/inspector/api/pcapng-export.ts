import type { CloseReason } from '../../api.js';
import type { Identity } from '../../capture/format.js';
import { newRun } from '../../capture/write/capture-handler.js';
import { Encoder, type CapturedConnection } from '../../capture/write/encoder.js';
import { stateBlock } from '../../capture/write/pcapng.js';
import { printable } from '../../support/printable.js';
import { describeLeftOut, SavedState, type Selection } from '../saved/save.js';
import { loginOf } from '../store/connection.js';
import type { HistoryEntry, PacketOrigin } from '../store/history.js';
import type { Recorder } from '../store/recorder.js';
import { fromStored } from '../store/stored-bytes.js';

function toCapturedConnection(origin: PacketOrigin, { connections }: Recorder): CapturedConnection {
  const {
    connection,
    clientId: id,
    username,
    address,
    port,
    transport,
    protocolVersion,
    topicPrefix,
  } = origin;
  const record = connections.find(connection);
  const client = connections.clientOf(connection);
  const { target, keepalive, sessionPresent } = record ?? {};
  const { authMethod, roles } = (client ? loginOf(client) : record?.lastLogin) ?? {};
  const identity: Identity = {
    connection,
    id,
    address,
    port,
    transport,
    protocolVersion,
    username,
    target,
    keepalive,
    sessionPresent,
    topicPrefix,
    authMethod,
    roles,
  };
  const granted = record?.subscriptions ?? [];
  return {
    version: protocolVersion,
    identity: () => identity,
    priorState: () => (record?.isAccepted === false ? undefined : { asked: [], granted }),
  };
}

interface Close {
  readonly origin: PacketOrigin;
  readonly time: number;
  readonly reason: CloseReason;
}

/** The known closes of these connections, latest first. The list of events remembers more of them than the records. */
function closesOf(origins: Iterable<PacketOrigin>, { connections, events }: Recorder): Close[] {
  const fromEvents = new Map(events.all.map(({ connection, closed }) => [connection, closed]));
  return [...origins]
    .flatMap((origin) => {
      const record = connections.find(origin.connection);
      const closed = record?.closed ?? fromEvents.get(origin.connection);
      if (!closed) return [];
      const { time, ...reason } = closed;
      // The text has lost the fraction of a millisecond, and a close must not come before the connection's packets.
      return { origin, reason, time: record?.closedAt ?? Date.parse(time) + 1 };
    })
    .sort((a, b) => b.time - a.time);
}

/** Yields the blocks of these entries and of their connections' closes, in time order. */
function* trafficBlocks(
  encoder: Encoder,
  entries: readonly HistoryEntry[],
  recorder: Recorder,
): Generator<Buffer> {
  const byOrigin = new Map<PacketOrigin, CapturedConnection>();
  const capturedFor = (origin: PacketOrigin): CapturedConnection => {
    const captured = byOrigin.get(origin) ?? toCapturedConnection(origin, recorder);
    byOrigin.set(origin, captured);
    return captured;
  };
  const closes = closesOf(new Set(entries.map(({ origin }) => origin)), recorder);
  const writeClosesBefore = (time: number): void => {
    for (let next; (next = closes.at(-1)) && next.time < time; closes.pop())
      encoder.close(capturedFor(next.origin), next.time, next.reason);
  };
  const acknowledged = new Set(entries.map(({ acknowledges }) => acknowledges));

  for (const entry of entries) {
    const { id, origin, time, bytes, bytesAfter, ackMs, acknowledges } = entry;
    writeClosesBefore(time);
    encoder.packet(capturedFor(origin), {
      time,
      record: entry,
      bytes: fromStored(bytes),
      bytesAfter: bytesAfter === undefined ? undefined : fromStored(bytesAfter),
      saved: { id, ackMs: acknowledges !== undefined || acknowledged.has(id) ? undefined : ackMs },
    });
    yield encoder.take();
  }
  writeClosesBefore(Infinity);
  yield encoder.take();
}

/** Yields a pcapng file in pieces. It says what it leaves out, and holds the inspector's state and the packets. */
export function* exportCapture(recorder: Recorder, selection: Selection): Generator<Buffer> {
  const state = new SavedState(recorder, selection);
  const encoder = new Encoder(newRun(), state.note, printable(describeLeftOut(state.note) ?? ''));
  yield encoder.take();
  for (const record of state.records()) yield stateBlock(record);
  yield* trafficBlocks(encoder, selection.entries, recorder);
  const last = state.lastRecord();
  if (last !== undefined) yield stateBlock(last);
}
