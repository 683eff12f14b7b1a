// What a SUBSCRIBE or an UNSUBSCRIBE asked for, and which part of that went on.

import { type Packet, type PacketEvent, splitShare } from '../api.js';
import type { NotedSubscription } from './format.js';

export interface RecordedFilter extends NotedSubscription {
  /** With any `$share/` prefix. */
  readonly filter: string;
}

export function filtersIn(packet: Packet | undefined): RecordedFilter[] {
  const listed =
    packet?.cmd === 'subscribe'
      ? packet.subscriptions
      : packet?.cmd === 'unsubscribe'
        ? packet.unsubscriptions.map((topic) => ({ topic, qos: 0 as const }))
        : [];
  return listed.map(({ topic: filter, qos }) => {
    const { topic, share } = splitShare(filter);
    return { filter, topic, qos, share };
  });
}

/** The filters as the client sent them. Those that went on keep their order, and may have gained a prefix. */
export function sortFilters(event: PacketEvent): Record<'allowed' | 'denied', RecordedFilter[]> {
  const asked = filtersIn(event.packet);
  if (event.outcome === 'denied') return { allowed: [], denied: asked };
  const sent = event.reason === undefined ? asked : filtersIn(event.after ?? event.packet);
  if (sent.length === asked.length) return { allowed: asked, denied: [] };

  const [allowed, denied]: [RecordedFilter[], RecordedFilter[]] = [[], []];
  const verbatim = new Set(asked.map(({ topic }) => topic));
  for (const one of asked) {
    const next = sent[allowed.length]?.topic;
    const wentOn = next !== undefined && (verbatim.has(next) ? next === one.topic : next.endsWith(one.topic));
    (wentOn ? allowed : denied).push(one);
  }
  return { allowed, denied };
}
