import type { Identity } from '../../capture/format.js';
import { newRun } from '../../capture/write/capture-handler.js';
import { Encoder, type CapturedConnection } from '../../capture/write/encoder.js';
import type { Connection } from '../store/connection.js';
import type { HistoryEntry, PacketOrigin } from '../store/history.js';
import { fromStored } from '../store/stored-bytes.js';

function toCapturedConnection(origin: PacketOrigin, record: Connection | undefined): CapturedConnection {
  const { connection, clientId: id, address, port, transport, protocolVersion, topicPrefix } = origin;
  const { username, target, keepalive, sessionPresent } = record ?? {};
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
  };
  const granted = record?.subscriptions ?? [];
  return {
    version: protocolVersion,
    identity: () => identity,
    priorState: () => (record?.isAccepted === false ? undefined : { asked: [], granted }),
  };
}

/** Yields a pcapng file in pieces. It holds these entries and the closes of their connections, in time order. */
export function* exportCapture(
  entries: readonly HistoryEntry[],
  find: (connection: number) => Connection | undefined,
): Generator<Buffer> {
  const encoder = new Encoder(newRun());
  const byOrigin = new Map<PacketOrigin, CapturedConnection>();
  const capturedFor = (origin: PacketOrigin): CapturedConnection => {
    const captured = byOrigin.get(origin) ?? toCapturedConnection(origin, find(origin.connection));
    byOrigin.set(origin, captured);
    return captured;
  };
  // Sorted latest first, so that the next one to close can be popped.
  const closing = [...new Set(entries.map(({ origin }) => origin))]
    .flatMap(({ connection }) => find(connection) ?? [])
    .filter(({ closed }) => closed)
    .sort((a, b) => b.closedAt - a.closedAt);
  const writeClosesBefore = (time: number): void => {
    for (let next; (next = closing.at(-1))?.closed && next.closedAt < time; closing.pop()) {
      const { code, kind, by, message, cause, reasonCode, defect } = next.closed;
      encoder.close(capturedFor(next.origin), next.closedAt, {
        code,
        kind,
        by,
        message,
        cause,
        reasonCode,
        defect,
      });
    }
  };

  for (const entry of entries) {
    const { origin, time, bytes, bytesAfter } = entry;
    writeClosesBefore(time);
    encoder.packet(capturedFor(origin), {
      time,
      record: entry,
      bytes: fromStored(bytes),
      bytesAfter: bytesAfter === undefined ? undefined : fromStored(bytesAfter),
    });
    yield encoder.take();
  }
  writeClosesBefore(Infinity);
  yield encoder.take();
}
