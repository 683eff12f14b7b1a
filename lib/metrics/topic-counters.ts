import { type Direction, type Handler, type PacketEvent, topicMatches } from '../api.js';

export interface TopicCount {
  readonly filter: string;
  readonly direction: Direction;
  messages: number;
  bytes: number;
}

/** Counts the forwarded messages that match each of some filters, by the topic that they have at the broker. */
export class TopicCounters {
  readonly counts: Readonly<Record<Direction, readonly TopicCount[]>>;

  readonly handler: Handler = {
    name: 'topic-metrics',
    needsPayload: false,
    packet: (_client, event) => {
      this.count(event);
    },
  };

  constructor(filters: readonly string[]) {
    const zeros = (direction: Direction): TopicCount[] =>
      [...new Set(filters)].map((filter) => ({ filter, direction, messages: 0, bytes: 0 }));
    this.counts = { uplink: zeros('uplink'), downlink: zeros('downlink') };
  }

  private count(event: PacketEvent & { readonly topicAfter?: string | undefined }): void {
    const { type, outcome, direction } = event;
    if (type !== 'publish' || outcome === 'denied' || outcome === 'dropped') return;
    const topic = (direction === 'uplink' ? event.topicAfter : undefined) ?? event.topic ?? '';
    for (const count of this.counts[direction]) {
      if (!topicMatches(count.filter, topic)) continue;
      count.messages++;
      count.bytes += event.size;
    }
  }
}
