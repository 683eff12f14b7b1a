import type { Identity } from '../../capture/format.js';
import { newRun } from '../../capture/write/capture-handler.js';
import { Encoder, type CapturedConnection } from '../../capture/write/encoder.js';
import type { Connection } from '../store/connection.js';
import type { HistoryEntry, PacketOrigin } from '../store/history.js';
import { fromStored } from '../store/stored-bytes.js';

function partyOf(origin: PacketOrigin, known: Connection | undefined): CapturedConnection {
  const { connection, clientId: id, address, port, transport, protocolVersion, topicPrefix } = origin;
  const { username, target, keepalive, sessionPresent } = known ?? {};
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
  const granted = known?.subscriptions ?? [];
  return {
    version: protocolVersion,
    identity: () => identity,
    standing: () => (known?.isAccepted === false ? undefined : { asked: [], granted }),
  };
}

/** The pieces of a pcapng file of these entries, and of how their connections ended. */
export function* exportCapture(
  entries: readonly HistoryEntry[],
  find: (connection: number) => Connection | undefined,
): Generator<Buffer> {
  const encoder = new Encoder(newRun());
  const parties = new Map<PacketOrigin, CapturedConnection>();
  const partyFor = (origin: PacketOrigin): CapturedConnection => {
    const party = parties.get(origin) ?? partyOf(origin, find(origin.connection));
    parties.set(origin, party);
    return party;
  };
  const ends = [...new Set(entries.map(({ origin }) => origin))]
    .flatMap(({ connection }) => find(connection) ?? [])
    .filter(({ closed }) => closed)
    .sort((one, other) => other.closedAt - one.closedAt);
  const closeBefore = (time: number): void => {
    for (let next; (next = ends.at(-1))?.closed && next.closedAt < time; ends.pop()) {
      const { code, kind, by, message, cause, reasonCode, defect } = next.closed;
      encoder.close(partyFor(next.origin), next.closedAt, {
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
    closeBefore(time);
    encoder.packet(partyFor(origin), {
      time,
      record: entry,
      bytes: fromStored(bytes),
      bytesAfter: bytesAfter === undefined ? undefined : fromStored(bytesAfter),
    });
    yield encoder.take();
  }
  closeBefore(Infinity);
  yield encoder.take();
}
