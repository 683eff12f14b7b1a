import { topicMatches } from '../../../api.js';
import type { Message, Sender } from '../model/message.js';
import { brokerTopic, clientTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import type { Recorder } from '../../store/recorder.js';
import { inside, span } from '../wording.js';
import type { Device } from './devices.js';
import { Trace } from './trace.js';

/** When a question is asked, and of what. */
export interface Scene {
  readonly recorder: Recorder;
  readonly now: number;
  /** Such as `5 s ago`. */
  readonly ago: (time: number) => string;
}

/** What is known of one topic. */
export interface Evidence extends Scene {
  /** The topic as it was asked for, less any tenant's prefix, and as the broker knows it. */
  readonly asked: string;
  readonly topic: string;
  /** Undefined if the question names no tenant. */
  readonly prefix: string | undefined;
  /** The last message, whether or not it got into the broker. */
  readonly message: Message | undefined;
  readonly trace: Trace;
}

export function sceneOf(recorder: Recorder): Scene {
  const now = recorder.now();
  recorder.model.advance(now);
  return {
    recorder,
    now,
    ago: (then) => `${span(now - then)} ${recorder.isLive ? 'ago' : 'before the end'}`,
  };
}

/** The broker's name for a topic of the device, going by a filter whose start the gates have changed. */
function throughFilters({ stays }: Device, own: string): string[] {
  const head = (filter: string): string => filter.replace(/[+#].*/s, '');
  return (stays.at(-1)?.session.filters ?? []).flatMap(({ asked, topic }) => {
    const name = head(topic) + own.slice(head(asked).length);
    return topicMatches(asked, own) && topicMatches(topic, name) ? name : [];
  });
}

function newest<Item extends { readonly order: number }>(
  items: readonly (Item | undefined)[],
): Item | undefined {
  return items.reduce((best, one) => (one && one.order > (best?.order ?? -1) ? one : best), undefined);
}

/** A name may be a sender's, a receiver's or the broker's, and each tenant's. The last one in use is meant. */
export async function gather(
  recorder: Recorder,
  given: string,
  device: Device | undefined,
): Promise<Evidence> {
  const { history, model, connections } = recorder;
  const { topics, tenancy, stopped } = model;
  const asked = inside(device?.prefix ?? '', given);
  const isOurs = (sender: Sender | undefined): boolean =>
    !device || (sender !== undefined && tenancy.prefixOf(sender) === device.prefix);
  const isOurEntry = ({ direction, origin }: HistoryEntry): boolean =>
    direction === 'downlink' && device
      ? device.stays.some((stay) => stay.origin === origin)
      : isOurs(connections.find(origin.connection)?.sender ?? origin);
  const [renamed] = await history.search(
    (entry) =>
      entry.topicAfter !== undefined && clientTopic(entry) === asked && wasSent(entry) && isOurEntry(entry),
    1,
  );

  const scene = sceneOf(recorder);
  const names = [...(device ? throughFilters(device, asked) : []), (device?.prefix ?? '') + asked];
  const isMeant = (one: Message | undefined): one is Message => one?.ownTopic === asked && isOurs(one.sender);
  const lead = newest<Pick<Message, 'order' | 'topic'>>([
    ...names.map((name) => topics.find(name)?.last),
    ...topics
      .all()
      .map(({ sent }) => sent)
      .filter(isMeant),
    renamed && { order: renamed.id, topic: brokerTopic(renamed) },
  ]);
  const topic = lead?.topic ?? names[0] ?? asked;
  const trace = await Trace.of(recorder, topic);
  const prefixed = ({ sender, topic: name }: Message): string =>
    sender && !name.startsWith(tenancy.prefixOf(sender)) ? tenancy.prefixOf(sender) + name : name;
  const lost = [...stopped.values()].filter((one) => isMeant(one) || prefixed(one) === topic);
  return { ...scene, asked, topic, prefix: device?.prefix, message: newest([trace.last, ...lost]), trace };
}

/** The same message, with what has become of it since. */
export async function gatherAgain(evidence: Evidence): Promise<Evidence> {
  const { recorder, topic } = evidence;
  return { ...evidence, trace: await Trace.of(recorder, topic), ...sceneOf(recorder) };
}

/** The topic as that device would name it. */
export function nameFor({ topic }: Evidence, { prefix }: Device): string {
  return inside(prefix, topic);
}
