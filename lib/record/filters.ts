// Helpers for reading the topic filters of a SUBSCRIBE or UNSUBSCRIBE event.

import type { FilterDecision, Packet, PacketEvent, QoS } from '../api.js';

export interface ListedFilter {
  /** Includes any `$share/` prefix. */
  readonly filter: string;
  readonly qos: QoS;
}

export function filtersIn(packet: Packet | undefined): ListedFilter[] {
  if (packet?.cmd === 'subscribe')
    return packet.subscriptions.map(({ topic, qos }) => ({ filter: topic, qos }));
  return packet?.cmd === 'unsubscribe' ? packet.unsubscriptions.map((filter) => ({ filter, qos: 0 })) : [];
}

export interface SentFilter extends FilterDecision {
  readonly sent: string;
}

/** The filters that the gates passed on to the broker, in the order in which it answers them. */
export function sentFilters({ filterDecisions = [] }: Pick<PacketEvent, 'filterDecisions'>): SentFilter[] {
  return filterDecisions.filter((decision): decision is SentFilter => decision.sent !== undefined);
}
