import { splitShare, type Subscription } from '../../api.js';
import type { Connection } from '../record/connection.js';
import type { Entry } from '../record/history.js';
import { type KeptBytes, restore } from '../record/kept-bytes.js';
import { decodeKept } from '../record/kept-packet.js';
import { ifShort } from './message.js';
import type { Options } from './session.js';

const MAX_WAITING = 128;
const MAX_CHARACTERS = 8 * 1024;

interface Request extends Options {
  readonly topic: string;
  readonly share: string | undefined;
}

function requestsIn(entry: Entry, bytes: KeptBytes): Request[] {
  const packet = decodeKept(restore(bytes), entry);
  if (packet?.cmd !== 'subscribe') return [];
  return packet.subscriptions.slice(0, MAX_WAITING).map(({ topic: filter, nl = false, rh = 0 }) => {
    const { topic, share } = splitShare(filter);
    return { topic, share, asked: topic, noLocal: nl, retainHandling: rh };
  });
}

function lengthOf({ topic, asked, share = '' }: Request): number {
  return Math.max(topic.length, asked.length) + share.length;
}

/** The options of the filters that wait for the broker's answer, since the `subscribe` hook does not tell them. */
export class Requests {
  private readonly waiting = new WeakMap<Connection, Request[]>();

  add(connection: Connection, subscribe: Entry): void {
    const sent = requestsIn(subscribe, subscribe.bytes);
    const given = subscribe.bytesAfter === undefined ? sent : requestsIn(subscribe, subscribe.bytesAfter);
    // Where some were denied, places do not pair them.
    const sentFor = ({ topic }: Request, index: number): Request | undefined =>
      sent.length === given.length ? sent[index] : sent.find(({ asked }) => topic.endsWith(asked));
    const added = given.map((one, index) => ({
      ...one,
      asked: ifShort(sentFor(one, index)?.asked) ?? one.topic,
    }));
    const waiting = [...(this.waiting.get(connection) ?? []), ...added].slice(-MAX_WAITING);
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
