// The details of one topic: its subscribers, its numeric fields over time, and what changed in its last
// message.

import type { PlainValue } from '../../../payload/plain-value.js';
import { previewPayload } from '../../../support/payload-preview.js';
import { decodeForList } from '../../store/describe.js';
import { brokerTopic, type HistoryEntry, wasSent } from '../../store/history.js';
import { brokerBytes, payloadBytes } from '../../store/stored-packet.js';
import { TimeSlicer, runThenPause } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';
import type { TopicDetail } from '../../schema.js';

const LIMITS = { points: 300, series: 64, fields: 200, subscribers: 100, text: 512 };
const NUMBER = /^\s*-?\d+(?:\.\d+)?(?:e[+-]?\d+)?\s*$/i;

type Fields = Map<string, string | number | boolean | null>;

/**
 * Flattens a decoded payload into `fields`, keyed by dotted paths. An array item with `name` and `value`
 * properties, such as a Sparkplug metric, is keyed by its name instead.
 */
function flatten(value: PlainValue, path: string, fields: Fields): Fields {
  if (typeof value !== 'object' || value === null)
    return fields.set(path.slice(0, LIMITS.text) || 'value', value);
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    if (fields.size === LIMITS.fields) break;
    const item = (value as Record<string, PlainValue>)[key] ?? null;
    const { name, value: inner } = (
      Array.isArray(value) && typeof item === 'object' ? (item ?? {}) : {}
    ) as Partial<Record<string, PlainValue>>;
    if (typeof name === 'string' && inner !== undefined) flatten(inner, name, fields);
    else flatten(item, path.length >= LIMITS.text ? path : path ? `${path}.${key}` : String(key), fields);
  }
  return fields;
}

function fieldsOf({ decoder }: Recorder, entry: HistoryEntry): Fields {
  const bytes = brokerBytes(entry);
  const decoded = decodeForList(decoder, entry, bytes);
  if (decoded && 'value' in decoded) return flatten(decoded.value, '', new Map());
  const { format, preview } = previewPayload(payloadBytes(entry, bytes), LIMITS.text);
  return new Map([
    ['value', format === 'hex' ? `0x${preview}` : NUMBER.test(preview) ? Number(preview) : preview],
  ]);
}

function changesBetween(before: Fields, after: Fields): TopicDetail['changes'] {
  const shown = (fields: Fields, field: string): string | undefined =>
    fields.has(field) ? String(fields.get(field)).slice(0, LIMITS.text) : undefined;
  return [...new Set([...before.keys(), ...after.keys()])]
    .filter((field) => before.get(field) !== after.get(field))
    .map((field) => ({ field, before: shown(before, field), after: shown(after, field) }));
}

/**
 * Returns one entry for each message: the publishes or, if none passed this proxy, the deliveries to one
 * client.
 */
async function messagesOn({ history, model }: Recorder, topic: string): Promise<HistoryEntry[]> {
  const direction = model.topics.find(topic)?.published.count ? 'uplink' : 'downlink';
  let subscriber: HistoryEntry['origin'] | undefined;
  return history.search(
    (entry) =>
      entry.type === 'publish' &&
      entry.direction === direction &&
      wasSent(entry) &&
      brokerTopic(entry) === topic &&
      (direction === 'uplink' || entry.origin === (subscriber ??= entry.origin)),
    LIMITS.points,
  );
}

export async function topicDetail(recorder: Recorder, topic: string): Promise<TopicDetail> {
  const series = new Map<string, [number, number][]>();
  let before: Fields | undefined;
  let after: Fields | undefined;
  const messages = await messagesOn(recorder, topic);
  let isShortened = false;
  const slicer = new TimeSlicer();
  for (const entry of messages) {
    if (slicer.shouldYield) await slicer.yieldToRelay();
    before = after;
    after = runThenPause(() => fieldsOf(recorder, entry));
    isShortened ||= after.size === LIMITS.fields;
    for (const [field, raw] of after) {
      // Many devices put their readings in quotes.
      const value = typeof raw === 'string' && NUMBER.test(raw) ? Number(raw) : raw;
      // Timestamps and sequence numbers are skipped, since their chart is just a straight line.
      if (typeof value !== 'number' || !Number.isFinite(value) || /^(?:timestamp|seq)$/.test(field)) continue;
      if (!series.has(field) && series.size < LIMITS.series) series.set(field, []);
      isShortened ||= !series.has(field);
      series.get(field)?.push([Math.floor(entry.time), value]);
    }
  }
  const subscribers = recorder.connections
    .all()
    .flatMap(({ origin: { connection, clientId }, session, closed }) =>
      closed && recorder.isLive
        ? []
        : session
            .matching(topic)
            .map(({ topic: filter, qos, share }) => ({ connection, clientId, topic: filter, qos, share })),
    );
  return {
    subscribers: subscribers.slice(0, LIMITS.subscribers),
    subscribersShortened: subscribers.length > LIMITS.subscribers || undefined,
    series: Array.from(series, ([field, points]) => ({ field, points })),
    seriesShortened: isShortened || undefined,
    changes: before && after && changesBetween(before, after),
  };
}
