// Groups connections into devices, so that `why` can follow a client across its reconnects.

import { connectionsUpTo } from '../model/sessions.js';
import type { Connection } from '../../store/connection.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';

/** One client id of one tenant, across its connections. */
export interface Device {
  /**
   * The open connection that the broker accepted, if there is one. Otherwise the newest attempt, accepted or
   * not.
   */
  readonly latest: Connection;
  /** The connections that the broker accepted, oldest first. */
  readonly acceptedConnections: readonly Connection[];
  /** All remembered connections, including refused ones, newest first. */
  readonly attempts: readonly Connection[];
  /** The tenant's topic prefix, or '' if it has none. */
  readonly prefix: string;
}

const MAX_TENANTS = 100;
const newestFirst = (a: Connection, b: Connection): number => b.origin.connection - a.origin.connection;

/**
 * Splits the connections of one client id into devices. Several tenants may use the same id, so they are told
 * apart by their broker and by the client id that was forwarded to it.
 */
function devicesAmong(connections: readonly Connection[], { model }: Recorder): Device[] {
  const all = [...new Set(connections.flatMap(connectionsUpTo))].sort(newestFirst);
  const keyOf = ({ target, brokerSide }: Connection): string =>
    `${target ?? ''} ${brokerSide.brokerClientId}`;
  const acceptedOrder = ({ brokerSide }: Connection): number => brokerSide.acceptedAt?.order ?? 0;
  const accepted = all
    .filter(({ isAccepted }) => isAccepted)
    .sort((a, b) => acceptedOrder(a) - acceptedOrder(b));
  // The last accepted connection of each device.
  const lastPerDevice = [
    ...new Map(accepted.map((connection) => [keyOf(connection), connection])).values(),
  ].slice(-MAX_TENANTS);
  return (lastPerDevice.length > 0 ? lastPerDevice : [undefined]).flatMap((last) => {
    const belongsToDevice = (connection: Connection): boolean =>
      !last ||
      lastPerDevice.length === 1 ||
      (connection.isAccepted ? keyOf(connection) === keyOf(last) : connection.username === last.username);
    const attempts = all.filter(belongsToDevice);
    // A refused attempt with the same id must not hide a connection that is still open.
    const latest = last && !last.closed ? last : attempts[0];
    if (!latest) return [];
    return {
      latest,
      attempts,
      acceptedConnections: last ? connectionsUpTo(last) : [],
      prefix: model.prefixLearner.prefixOf((last ?? latest).sender),
    };
  });
}

/** Returns all devices, or those with one client id. Connected ones come first, then the most recently closed. */
export async function devicesOf(recorder: Recorder, clientId?: string): Promise<Device[]> {
  const byId = new Map<string | number, Connection[]>();
  for (const connection of [...recorder.connections.all(), ...recorder.model.sessions.disconnected()]) {
    const { origin } = connection;
    if (clientId !== undefined && origin.clientId !== clientId) continue;
    const key = origin.clientId || origin.connection;
    const known = byId.get(key);
    if (known) known.push(connection);
    else byId.set(key, [connection]);
  }
  const slicer = new TimeSlicer();
  const devices: Device[] = [];
  for (const connections of byId.values()) {
    if (slicer.shouldYield) await slicer.yieldToRelay();
    devices.push(...devicesAmong(connections, recorder));
  }
  return devices.sort(({ latest: a }, { latest: b }) => b.closedAt - a.closedAt || newestFirst(a, b));
}
