import type { Connection } from '../record/connection.js';
import { isRetained } from '../../framing.js';
import { brokerTopic, clientTopic, type Entry } from '../record/history.js';
import { restore } from '../record/kept-bytes.js';
import { brokerBytes } from '../record/kept-packet.js';
import type { Recorder } from '../record/recorder.js';
import { isFromBroker } from './journey.js';
import { span } from './words.js';

/** The last message on a topic, as far as it is known. */
export interface LastMessage {
  readonly time: number;
  readonly isRetained: boolean;
  /** Its publish or, if it went around the proxy, its first delivery. Absent if both have left the history. */
  readonly entry?: Entry;
}

/** What the recorder holds about one topic, and one client if it was asked about. */
export interface Evidence {
  /** The topic as it was asked for, and as the broker knows it. */
  readonly asked: string;
  readonly topic: string;
  readonly message: LastMessage | undefined;
  readonly publish: Entry | undefined;
  /** The answer that the publisher got. */
  readonly answer: Entry | undefined;
  /** Oldest first, to all clients. */
  readonly deliveries: readonly Entry[];
  /** The client's, newest first. */
  readonly connections: readonly Connection[];
  readonly recorder: Recorder;
  /** Such as `5 s ago`. */
  readonly ago: (time: number) => string;
}

export async function gather(
  recorder: Recorder,
  asked: string,
  clientId: string | undefined,
): Promise<Evidence> {
  const { history, topics } = recorder;
  const connections = recorder.connections
    .all()
    .filter(({ origin }) => origin.clientId === clientId)
    .sort((one, other) => other.origin.connection - one.origin.connection);
  const named = await history.search(
    (entry) => entry.type === 'publish' && (entry.topic === asked || entry.topicAfter === asked),
  );
  const publishes = named.filter(({ direction }) => direction === 'uplink');

  // Several tenants may use one name. The one whose topic this client subscribes to is meant.
  const isWanted = (entry: Entry): boolean =>
    connections.some(({ subscriptions }) => subscriptions.covers(brokerTopic(entry)));
  const isDenied = ({ outcome }: Entry): boolean => outcome === 'denied' || outcome === 'dropped';
  const lead =
    publishes.findLast((entry) => isDenied(entry) || isWanted(entry)) ??
    named.findLast(
      (entry) => isFromBroker(entry) && entry.origin.clientId === clientId && clientTopic(entry) === asked,
    ) ??
    publishes.at(-1) ??
    named.findLast(isFromBroker);
  const topic = lead ? brokerTopic(lead) : asked;

  const related =
    topic === asked
      ? named
      : await history.search((entry) => entry.type === 'publish' && brokerTopic(entry) === topic);
  const onTopic = related.filter((entry) => brokerTopic(entry) === topic);
  const publish = onTopic.findLast(({ direction }) => direction === 'uplink');
  const fromBroker = onTopic.filter(isFromBroker);
  // What the proxy itself delivered counts only if there is nothing else, or it would hide a real message's fate.
  const deliveries = publish || fromBroker.length > 0 ? fromBroker : onTopic;
  const [answer] =
    publish?.ackMs === undefined
      ? []
      : await history.search(
          ({ acknowledges, type }) => acknowledges === publish.id && type !== 'pubrel' && type !== 'pubcomp',
          1,
        );

  const entry = publish ?? deliveries.at(-1);
  const known = topics.find(topic);
  const time = entry?.time ?? known?.lastTime;
  const retains =
    entry?.direction === 'uplink'
      ? isRetained(restore(brokerBytes(entry))) && known?.isRetained
      : known?.isRetained;
  const message = time === undefined ? undefined : { time, entry, isRetained: retains ?? false };
  const now = recorder.now();
  const ago = (then: number): string => `${span(now - then)} ${recorder.isLive ? 'ago' : 'before the end'}`;
  return { asked, topic, message, publish, answer, deliveries, connections, recorder, ago };
}
