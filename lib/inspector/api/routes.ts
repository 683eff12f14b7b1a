import { once } from 'node:events';
import { journeyOf } from '../analysis/explain/journey.js';
import { topicDetail } from '../analysis/explain/topic-detail.js';
import { why } from '../analysis/explain/why.js';
import { csvHeader, csvRow } from '../../record/csv.js';
import { clientFilter, type Filter, filterOf, topicFilter } from '../filter.js';
import { isoTime } from '../../support/times.js';
import { OLDEST_ID_HEADER } from '../headers.js';
import { type Message, VALUE_BYTES } from '../analysis/model/message.js';
import {
  answersTo,
  decodeForList,
  detail,
  previewDecoded,
  summarize,
  summarizeInFull,
} from '../store/describe.js';
import type { EntryFilter, HistoryEntry } from '../store/history.js';
import { describePayload, fromStored } from '../store/stored-bytes.js';
import { brokerBytes, payloadBytes } from '../store/stored-packet.js';
import { runThenPause } from '../store/time-slicer.js';
import type { Recorder } from '../store/recorder.js';
import type { ConnectionEvent, Payload } from '../schema.js';
import { FILTER_NAMES, spanOf } from '../vocabulary.js';
import { CLIENT_ROUTES } from './clients.js';
import { CONTROL_ROUTES } from './controls.js';
import { exportCapture } from './pcapng-export.js';
import type { Query } from './query.js';
import { ApiError, sendJson, sendList, sendPieces } from './responses.js';
import type { RequestContext, Route } from './route.js';
import { type Recent, Viewer } from './viewer.js';

const DEFAULT_PACKETS = 200;
const MAX_PACKETS = 10_000;
/** In packets per second, for one stream. */
const DEFAULT_RATE = 5000;
const MAX_RATE = 20_000;
const PACKET_PARAMETERS = [...FILTER_NAMES, 'firstId', 'lastId', 'with'];

function filterFor({ recorder, query, capture }: RequestContext): Filter {
  return filterOf(query, recorder.decoder, query.range(recorder.now(), spanOf(capture)));
}

function overview({ recorder, capture, faults, run, started, response }: RequestContext): void {
  void recorder.brokers.check();
  const now = isoTime(Date.now());
  sendJson(response, { ...recorder.overview(), run, started, now, capture, faults: faults?.list() });
}

function listTopics({ recorder, query, response }: RequestContext): Promise<void> {
  const matches = topicFilter(query);
  const matching = recorder.model.topics.all().filter(({ name }) => matches?.(name) ?? true);
  const now = recorder.now();
  const payloadOf = (message: Message): Payload => topicPayload(message, recorder, VALUE_BYTES);
  return sendList(response, 'topics', matching, (topic) => topic.summary(now, payloadOf), {
    shortened: recorder.model.topics.isShortened || undefined,
  });
}

/**
 * Up to `limit` bytes of a topic's message. It comes from the history if it is still there, and otherwise from the
 * start that the model kept.
 */
function topicPayload(
  { id, isWill, topic, value, size }: Message,
  { history, decoder }: Recorder,
  limit: number,
): Payload {
  const entry = isWill ? undefined : history.get(id);
  const bytes =
    entry && limit > value.length && size > value.length
      ? payloadBytes(entry, brokerBytes(entry))
      : fromStored(value);
  const decoded = entry
    ? decodeForList(decoder, entry, brokerBytes(entry))
    : decoder.decode({ topic, payload: bytes, isShortened: size > value.length }, id);
  return { ...describePayload(bytes, size, limit), decoded: previewDecoded(decoded) };
}

function topicName(query: Query): string {
  const topic = query.text('topic');
  if (topic === undefined || /[+#]/.test(topic))
    throw new ApiError(400, 'topic must be the topic of a message, with no wildcard');
  return topic;
}

async function showTopic({ recorder, query, response }: RequestContext): Promise<void> {
  const name = topicName(query);
  const details = await topicDetail(recorder, name);
  const whole = (message: Message): Payload => topicPayload(message, recorder, Infinity);
  const { last, retainedValue } = recorder.model.topics.find(name)?.summary(recorder.now(), whole) ?? {};
  sendJson(response, { ...details, last, retainedValue });
}

async function explain({ recorder, query, response }: RequestContext): Promise<void> {
  const client = query.text('client');
  const topic = client !== undefined && query.text('topic') === undefined ? undefined : topicName(query);
  sendJson(response, { findings: await why(recorder, topic, client) });
}

function listDiagnoses({ recorder, response }: RequestContext): void {
  sendJson(response, {
    diagnoses: recorder.diagnoses.all(),
    shortened: recorder.diagnoses.isShortened || undefined,
  });
}

/** The connection events that fall within the range of `found`, which is the last `count` matching packets. */
function eventsAmong(
  events: readonly ConnectionEvent[],
  found: readonly HistoryEntry[],
  count: number,
  { history }: Recorder,
): ConnectionEvent[] {
  const first = found.length < count ? history.oldestId : (found[0]?.id ?? Infinity);
  return events.filter(({ before }) => before >= first).slice(-count);
}

/** The last `count` matching packets, and whether the history has more. */
async function lastMatching({ history }: Recorder, matches: EntryFilter, count: number): Promise<Recent> {
  const found = count === 0 ? [] : await history.search(matches, count + 1);
  const isShortened = found.length > count;
  return { entries: isShortened ? found.slice(1) : found, isShortened };
}

async function listPackets(context: RequestContext): Promise<void> {
  const { recorder, query, response } = context;
  const limit = query.number('limit', 1, MAX_PACKETS) ?? DEFAULT_PACKETS;
  const { matches, event, wantsPayloads } = filterFor(context);
  const describe = wantsPayloads ? summarizeInFull : summarize;
  const events = event && recorder.events.all.filter(event);
  const { entries, isShortened } = await lastMatching(recorder, matches, limit);
  const connections = events && eventsAmong(events, entries, limit, recorder);
  await sendList(response, 'packets', entries, (entry) => describe(entry, recorder.decoder), {
    connections,
    shortened: isShortened || undefined,
  });
}

async function showPacket({ recorder, id, response }: RequestContext): Promise<void> {
  const { history, decoder } = recorder;
  const entry = history.get(id);
  if (!entry) throw new ApiError(404, `packet ${id} is not in the history`);
  const journey = entry.type === 'publish' ? await journeyOf(entry, recorder) : undefined;
  const answers = await answersTo(entry, history);
  runThenPause(() => {
    sendJson(response, { ...detail(entry, decoder), journey, answers });
  });
}

async function streamPackets(context: RequestContext): Promise<void> {
  const { recorder, query, response } = context;
  const filter = filterFor(context);
  const recent = query.text('recent') === 'all' ? Infinity : (query.number('recent', 0, MAX_PACKETS) ?? 0);
  const viewer = new Viewer(recorder, filter, query.number('rate', 1, MAX_RATE) ?? DEFAULT_RATE);
  // The viewer is added and `nextId` is read with no await between, so no packet is missed or sent twice.
  recorder.viewers.add(viewer);
  const events = filter.event ? recorder.events.all.filter(filter.event) : [];
  try {
    const { nextId } = recorder.history;
    if (recent > 0 && filter.slow) await recorder.backlog.caughtUp();
    const earlier = await lastMatching(
      recorder,
      (entry) => entry.id < nextId && filter.matches(entry),
      recent,
    );
    if (response.destroyed) return;
    response
      .writeHead(200, { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' })
      .flushHeaders();
    viewer.start(response, earlier, eventsAmong(events, earlier.entries, recent, recorder));
    await once(response, 'close');
  } finally {
    recorder.viewers.delete(viewer);
  }
}

/** Finds the packets of an export, and sets the headers that describe the file. */
async function beginExport(context: RequestContext, fileName: string): Promise<HistoryEntry[]> {
  const { history } = context.recorder;
  const entries = await history.search(filterFor(context).matches);
  context.response
    .setHeader('content-disposition', `attachment; filename="${fileName}"`)
    .setHeader(OLDEST_ID_HEADER, Math.min(history.oldestId, entries[0]?.id ?? Infinity));
  return entries;
}

async function sendCsv(context: RequestContext): Promise<void> {
  const { decoder } = context.recorder;
  const entries = await beginExport(context, 'mproxy.csv');
  function* rows(): Generator<Buffer> {
    yield Buffer.from(csvHeader());
    for (const entry of entries) yield Buffer.from(csvRow(summarizeInFull(entry, decoder)));
  }
  await sendPieces(context.response, 'text/csv; charset=utf-8', rows());
}

async function sendCapture(context: RequestContext): Promise<void> {
  const { recorder, query, response } = context;
  const entries = await beginExport(context, 'mproxy.pcapng');
  const description = PACKET_PARAMETERS.filter((name) => name !== 'with')
    .flatMap((name) => {
      const value = query.text(name);
      return value === undefined ? [] : `${name}=${value}`;
    })
    .join(', ');
  const selection = { entries, description, isClient: clientFilter(query) };
  await sendPieces(response, 'application/x-pcapng', exportCapture(recorder, selection));
}

export const ROUTES: readonly Route[] = [
  { method: 'GET', path: /^\/api\/overview$/, handle: overview },
  ...CLIENT_ROUTES,
  {
    method: 'GET',
    path: /^\/api\/topics$/,
    parameters: ['topic', 'topicPart'],
    waitsForBacklog: true,
    handle: listTopics,
  },
  {
    method: 'GET',
    path: /^\/api\/topic$/,
    parameters: ['topic'],
    maxConcurrent: 8,
    waitsForBacklog: true,
    handle: showTopic,
  },
  {
    method: 'GET',
    path: /^\/api\/why$/,
    parameters: ['topic', 'client'],
    maxConcurrent: 8,
    waitsForBacklog: true,
    handle: explain,
  },
  { method: 'GET', path: /^\/api\/diagnoses$/, waitsForBacklog: true, handle: listDiagnoses },
  {
    method: 'GET',
    path: /^\/api\/packets$/,
    parameters: [...PACKET_PARAMETERS, 'limit'],
    maxConcurrent: 4,
    waitsForBacklog: true,
    handle: listPackets,
  },
  {
    method: 'GET',
    path: /^\/api\/packets\/(\d+)$/,
    maxConcurrent: 16,
    waitsForBacklog: true,
    handle: showPacket,
  },
  {
    method: 'GET',
    path: /^\/api\/stream$/,
    parameters: [...PACKET_PARAMETERS, 'recent', 'rate'],
    maxConcurrent: 16,
    handle: streamPackets,
  },
  {
    method: 'GET',
    path: /^\/api\/capture\.pcapng$/,
    parameters: PACKET_PARAMETERS,
    maxConcurrent: 2,
    waitsForBacklog: true,
    handle: sendCapture,
  },
  {
    method: 'GET',
    path: /^\/api\/packets\.csv$/,
    parameters: PACKET_PARAMETERS,
    maxConcurrent: 2,
    waitsForBacklog: true,
    handle: sendCsv,
  },
  ...CONTROL_ROUTES,
];
