// Works out each client's traffic from two lists of an inspector's clients. A total since the connect would rank a
// device that has been up for a month above one that began to flood a minute ago.

import { hundredths } from '../../support/times.js';
import type { ClientSummary } from '../schema.js';

export const GROUPINGS = ['client', 'user', 'address'] as const;
export type Grouping = (typeof GROUPINGS)[number];

/** `uplink` is what the clients sent, and `downlink` is what the broker sent them. */
export interface Traffic {
  /** The connections that are open now. */
  connections: number;
  connectsPerSecond: number;
  uplinkMessagesPerSecond: number;
  uplinkBytesPerSecond: number;
  downlinkMessagesPerSecond: number;
  downlinkBytesPerSecond: number;
  denialsPerSecond: number;
  /** How often a rate limit made a message wait. */
  throttledPerSecond: number;
  /** The total of these connections since they opened. */
  uplinkMessages: number;
}

/** The traffic of the connections that share a client id, a user name or an address. The lists have no duplicates. */
export interface TrafficRow extends Readonly<Traffic> {
  readonly clientIds: readonly string[];
  /** It has null if some of the connections have no user name. */
  readonly usernames: readonly (string | null)[];
  readonly addresses: readonly string[];
  /** The inspectors that have the connections. */
  readonly sources: readonly string[];
}

export interface MeasuredConnection {
  readonly source: string;
  readonly client: ClientSummary;
  readonly traffic: Traffic;
}

/** A connection's number alone is not unique if the proxy restarts between the two lists. */
export function connectionKey({ connection, since }: ClientSummary): string {
  return `${connection} ${since}`;
}

/** Includes the connections that closed between the two lists, since a flood may use a new one for each message. */
export function measure(
  source: string,
  earlier: ReadonlyMap<string, ClientSummary>,
  later: readonly ClientSummary[],
  seconds: number,
): MeasuredConnection[] {
  return later.flatMap((client) => {
    const before = earlier.get(connectionKey(client));
    if (before?.state === 'closed') return [];
    const rate = (count: (summary: ClientSummary) => number): number =>
      (count(client) - (before ? count(before) : 0)) / seconds;
    const traffic = {
      connections: client.state === 'closed' ? 0 : 1,
      connectsPerSecond: rate(() => 1),
      uplinkMessagesPerSecond: rate(({ uplink }) => uplink.messages),
      uplinkBytesPerSecond: rate(({ uplink }) => uplink.bytes),
      downlinkMessagesPerSecond: rate(({ downlink }) => downlink.messages),
      downlinkBytesPerSecond: rate(({ downlink }) => downlink.bytes),
      denialsPerSecond: rate(({ denials }) => denials),
      throttledPerSecond: rate(({ throttled = 0 }) => throttled),
      uplinkMessages: client.uplink.messages,
    };
    return { source, client, traffic };
  });
}

function groupKey(measured: MeasuredConnection, grouping: Grouping): unknown {
  const { clientId, username, address } = measured.client;
  if (grouping === 'user') return username;
  if (grouping === 'address') return address;
  // Clients with no id have nothing in common, so each gets its own row.
  if (clientId === '') return measured;
  // With a client id prefix, two tenants can use the same id for different devices.
  return JSON.stringify([clientId, username]);
}

function rowOf(group: readonly MeasuredConnection[]): TrafficRow {
  const distinct = <Value>(value: (measured: MeasuredConnection) => Value): Value[] => [
    ...new Set(group.map(value)),
  ];
  const sum = (name: keyof Traffic): number =>
    hundredths(group.reduce((total, { traffic }) => total + traffic[name], 0));
  return {
    clientIds: distinct(({ client }) => client.clientId),
    usernames: distinct(({ client }) => client.username ?? null),
    addresses: distinct(({ client }) => client.address),
    sources: distinct(({ source }) => source),
    connections: sum('connections'),
    connectsPerSecond: sum('connectsPerSecond'),
    uplinkMessagesPerSecond: sum('uplinkMessagesPerSecond'),
    uplinkBytesPerSecond: sum('uplinkBytesPerSecond'),
    downlinkMessagesPerSecond: sum('downlinkMessagesPerSecond'),
    downlinkBytesPerSecond: sum('downlinkBytesPerSecond'),
    denialsPerSecond: sum('denialsPerSecond'),
    throttledPerSecond: sum('throttledPerSecond'),
    uplinkMessages: sum('uplinkMessages'),
  };
}

/** The highest `order` comes first. */
export function trafficRows(
  connections: readonly MeasuredConnection[],
  grouping: Grouping,
  order: keyof Traffic,
): TrafficRow[] {
  const groups = new Map<unknown, MeasuredConnection[]>();
  for (const measured of connections) {
    const key = groupKey(measured, grouping);
    const group = groups.get(key);
    if (group) group.push(measured);
    else groups.set(key, [measured]);
  }
  return Array.from(groups.values(), rowOf).sort(
    (a, b) =>
      b[order] - a[order] ||
      b.uplinkBytesPerSecond - a.uplinkBytesPerSecond ||
      b.uplinkMessages - a.uplinkMessages,
  );
}
