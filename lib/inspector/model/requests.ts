import { type PacketEvent, splitShare, type Subscription } from '../../api.js';
import { sentFilters } from '../../record/filters.js';
import type { Connection } from '../record/connection.js';
import { ifShort } from './message.js';
import type { Options } from './session.js';

const MAX_WAITING = 128;
const MAX_CHARACTERS = 8 * 1024;

interface Request extends Options {
  readonly topic: string;
  readonly share: string | undefined;
}

function requestsIn(event: PacketEvent): Request[] {
  const packet = event.after ?? event.packet;
  if (packet?.cmd !== 'subscribe') return [];
  const askedFor = new Map(sentFilters(event).map(({ sent, asked }) => [sent, asked]));
  return packet.subscriptions.slice(0, MAX_WAITING).map(({ topic: filter, nl = false, rh = 0 }) => {
    const { topic, share } = splitShare(filter);
    const asked = ifShort(splitShare(askedFor.get(filter) ?? filter).topic) ?? topic;
    return { topic, share, asked, noLocal: nl, retainHandling: rh };
  });
}

function lengthOf({ topic, asked, share = '' }: Request): number {
  return Math.max(topic.length, asked.length) + share.length;
}

/** The options of the filters that wait for the broker's answer, since the `subscribe` hook does not tell them. */
export class Requests {
  private readonly waiting = new WeakMap<Connection, Request[]>();

  add(connection: Connection, subscribe: PacketEvent): void {
    const waiting = [...(this.waiting.get(connection) ?? []), ...requestsIn(subscribe)].slice(-MAX_WAITING);
    let characters = 0;
    const oldest = waiting.findLastIndex((one) => (characters += lengthOf(one)) > MAX_CHARACTERS);
    this.waiting.set(connection, waiting.slice(oldest + 1));
  }

  take(connection: Connection, { topic, share }: Subscription): Options | undefined {
    const waiting = this.waiting.get(connection) ?? [];
    const index = waiting.findIndex((one) => one.topic === topic && one.share === share);
    // Answers come in order, so any before it were refused.
    const taken = waiting.splice(0, index + 1).at(-1);
    if (waiting.length === 0) this.waiting.delete(connection);
    return taken;
  }
}
