// Adds up the traffic of each client id, including connections that closed too long ago to be listed.

import type { ClientSummary, Counts, Omitted } from '../schema.js';

/** The memory for all totals, and the fixed cost of each, in bytes. */
const MAX_WEIGHT = 4 * 1024 * 1024;
const TOTAL_OVERHEAD = 1024;

/** Connections with no client id may be different devices, so each keeps its own total. */
export function totalKey({
  clientId,
  connection,
}: Pick<ClientSummary, 'clientId' | 'connection'>): string | number {
  return clientId || connection;
}

function addCounts(a: Counts, b: Counts): Counts {
  return { packets: a.packets + b.packets, messages: a.messages + b.messages, bytes: a.bytes + b.bytes };
}

/** Returns `later`, with the counts of `earlier` added to its own. */
export function addUp(earlier: ClientSummary | undefined, later: ClientSummary): ClientSummary {
  if (!earlier) return { ...later, connections: 1 };
  return {
    ...later,
    connections: (earlier.connections ?? 1) + 1,
    uplink: addCounts(earlier.uplink, later.uplink),
    downlink: addCounts(earlier.downlink, later.downlink),
    denials: earlier.denials + later.denials,
    throttled: (earlier.throttled ?? 0) + (later.throttled ?? 0) || undefined,
  };
}

function bytesOf({ uplink, downlink }: ClientSummary): number {
  return uplink.bytes + downlink.bytes;
}

function including(omitted: Omitted | undefined, client: ClientSummary): Omitted {
  const { connections = 0, bytes = 0 } = omitted ?? {};
  return { connections: connections + (client.connections ?? 1), bytes: bytes + bytesOf(client) };
}

/** The totals of the connections that have left the list of closed ones. */
export class ClientTotals {
  /** All the connections that were added. */
  added: Omitted | undefined;
  /** Those of them whose totals were dropped to make room. */
  dropped: Omitted | undefined;
  private readonly totals = new Map<string | number, { total: ClientSummary; weight: number }>();
  private weight = 0;

  /** `textWeight` is an estimate of the bytes that the summary's strings hold. */
  add(client: ClientSummary, textWeight: number): void {
    const key = totalKey(client);
    const earlier = this.totals.get(key);
    const subscriptionsShortened = client.subscriptions.length > 0 || client.subscriptionsShortened;
    const total = addUp(earlier?.total, { ...client, subscriptions: [], subscriptionsShortened });
    const weight = TOTAL_OVERHEAD + textWeight;
    this.totals.set(key, { total, weight });
    this.weight += weight - (earlier?.weight ?? 0);
    this.added = including(this.added, client);
    if (this.weight > MAX_WEIGHT) this.dropSmallest();
  }

  all(): ClientSummary[] {
    return Array.from(this.totals.values(), ({ total }) => total);
  }

  /** The totals with the least traffic go first, so that a crowd of random ids cannot push out the busiest client. */
  private dropSmallest(): void {
    const smallestFirst = [...this.totals.values()].sort((a, b) => bytesOf(a.total) - bytesOf(b.total));
    for (const { total, weight } of smallestFirst) {
      if (this.weight <= MAX_WEIGHT / 2) return;
      this.totals.delete(totalKey(total));
      this.weight -= weight;
      this.dropped = including(this.dropped, total);
    }
  }
}
