import { once } from 'node:events';
import type { Client } from '../../api.js';
import { journeyOf } from '../analysis/explain/journey.js';
import { topicDetail } from '../analysis/explain/topic-detail.js';
import { why } from '../analysis/explain/why.js';
import { csvHeader, csvRow } from '../../record/csv.js';
import { CLIENT_FILTER_NAMES, clientFilter, type Filter, filterOf, topicFilter } from '../filter.js';
import type { Message } from '../analysis/model/message.js';
import { decodeForList, detail, previewDecoded, summarize, summarizeInFull } from '../store/describe.js';
import type { HistoryEntry } from '../store/history.js';
import { fromStored } from '../store/stored-bytes.js';
import { brokerBytes } from '../store/stored-packet.js';
import { runThenPause, TimeSlicer } from '../store/time-slicer.js';
import type { Recorder } from '../store/recorder.js';
import type { ConnectionEvent, Disconnected, Payload } from '../schema.js';
import { FILTER_NAMES, spanOf } from '../vocabulary.js';
import { CONTROL_ROUTES } from './controls.js';
import { exportCapture } from './pcapng-export.js';
import type { Query } from './query.js';
import { ApiError, sendJson, sendList, sendPieces } from './responses.js';
import { type RequestContext, requireOpenClient, type Route } from './route.js';
import { Viewer } from './viewer.js';

const DEFAULT_PACKETS = 200;
const MAX_PACKETS = 10_000;
/** In packets per second, for one stream. */
const DEFAULT_RATE = 5000;
const MAX_RATE = 20_000;
const PACKET_PARAMETERS = [...new Set([...FILTER_NAMES, ...CLIENT_FILTER_NAMES]), 'with'];

function filterFor({ recorder, query, capture }: RequestContext): Filter {
  return filterOf(query, recorder.decoder, query.range(recorder.now(), spanOf(capture)));
}

function overview({ recorder, capture, faults, response }: RequestContext): void {
  void recorder.brokers.check();
  sendJson(response, { ...recorder.overview(), capture, faults: faults?.list() });
}

function listClients({ recorder: { connections }, query, response }: RequestContext): Promise<void> {
  const matches = clientFilter(query);
  const matching = connections.all().filter(({ origin }) => matches(origin));
  return sendList(
    response,
    'clients',
    matching,
    (connection) => connection.summary(connections.clientOf(connection.origin.connection)),
    {
      rejections: connections.rejections,
    },
  );
}

function disconnect(client: Client): void {
  client.close('disconnected from the inspector', undefined, 'by-operator');
}

function disconnectClient(context: RequestContext): void {
  disconnect(requireOpenClient(context));
  context.response.writeHead(204).end();
}

async function disconnectMatching({ recorder, query, response }: RequestContext): Promise<void> {
  if (CLIENT_FILTER_NAMES.every((name) => query.text(name) === undefined))
    throw new ApiError(400, `say whom to disconnect, with one of ${CLIENT_FILTER_NAMES.join(', ')}`);
  const matches = clientFilter(query);
  const disconnected: Disconnected[] = [];
  const slicer = new TimeSlicer();
  for (const { origin } of recorder.isLive ? recorder.connections.allOpen() : []) {
    if (slicer.shouldYield) await slicer.yieldToRelay();
    const { connection, clientId, username, address } = origin;
    const client = recorder.connections.clientOf(connection);
    if (!client || !matches(origin)) continue;
    disconnect(client);
    disconnected.push({ connection, clientId, username, address });
  }
  await sendList(response, 'disconnected', disconnected, (client) => client);
}

function listTopics({ recorder, query, response }: RequestContext): Promise<void> {
  const matches = topicFilter(query);
  const matching = recorder.model.topics.all().filter(({ name }) => matches?.(name) ?? true);
  const now = recorder.now();
  const preview = (message: Message): Payload['decoded'] => previewOf(message, recorder);
  return sendList(response, 'topics', matching, (topic) => topic.summary(now, preview));
}

/**
 * Decodes a topic's message from the history if it is still there, and otherwise from the value that the model
 * kept.
 */
function previewOf(
  { id, isWill, topic, value, size }: Message,
  { history, decoder }: Recorder,
): Payload['decoded'] {
  const entry = isWill ? undefined : history.get(id);
  if (entry) return previewDecoded(decodeForList(decoder, entry, brokerBytes(entry)));
  return previewDecoded(
    decoder.decode({ topic, payload: fromStored(value), isShortened: size > value.length }, id),
  );
}

function topicName(query: Query): string {
  const topic = query.text('topic');
  if (topic === undefined || /[+#]/.test(topic))
    throw new ApiError(400, 'topic must be the topic of a message, with no wildcard');
  return topic;
}

async function showTopic({ recorder, query, response }: RequestContext): Promise<void> {
  sendJson(response, await topicDetail(recorder, topicName(query)));
}

async function explain({ recorder, query, response }: RequestContext): Promise<void> {
  const client = query.text('client');
  const topic = client !== undefined && query.text('topic') === undefined ? undefined : topicName(query);
  sendJson(response, { findings: await why(recorder, topic, client) });
}

function listDiagnoses({ recorder, response }: RequestContext): void {
  sendJson(response, { diagnoses: recorder.diagnoses.all() });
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

async function listPackets(context: RequestContext): Promise<void> {
  const { recorder, query, response } = context;
  const limit = query.number('limit', 1, MAX_PACKETS) ?? DEFAULT_PACKETS;
  const { matches, event, wantsPayloads } = filterFor(context);
  const describe = wantsPayloads ? summarizeInFull : summarize;
  const events = event && recorder.events.all.filter(event);
  const found = await recorder.history.search(matches, limit);
  const connections = events && eventsAmong(events, found, limit, recorder);
  await sendList(response, 'packets', found, (entry) => describe(entry, recorder.decoder), { connections });
}

async function showPacket({ recorder, id, response }: RequestContext): Promise<void> {
  const { history, decoder } = recorder;
  const entry = history.get(id);
  if (!entry) throw new ApiError(404, `packet ${id} is not in the history`);
  const journey = entry.type === 'publish' ? await journeyOf(entry, recorder) : undefined;
  runThenPause(() => {
    sendJson(response, { ...detail(entry, decoder), journey });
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
    const earlier = await recorder.history.search(
      (entry) => entry.id < nextId && filter.matches(entry),
      recent,
    );
    if (response.destroyed) return;
    response
      .writeHead(200, { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' })
      .flushHeaders();
    viewer.start(response, earlier, eventsAmong(events, earlier, recent, recorder));
    await once(response, 'close');
  } finally {
    recorder.viewers.delete(viewer);
  }
}

async function sendCsv(context: RequestContext): Promise<void> {
  const { history, decoder } = context.recorder;
  const entries = await history.search(filterFor(context).matches);
  function* rows(): Generator<Buffer> {
    yield Buffer.from(csvHeader());
    for (const entry of entries) yield Buffer.from(csvRow(summarizeInFull(entry, decoder)));
  }
  context.response.setHeader('content-disposition', 'attachment; filename="mproxy.csv"');
  await sendPieces(context.response, 'text/csv; charset=utf-8', rows());
}

async function sendCapture(context: RequestContext): Promise<void> {
  const { recorder, response } = context;
  const entries = await recorder.history.search(filterFor(context).matches);
  response.setHeader('content-disposition', 'attachment; filename="mproxy.pcapng"');
  await sendPieces(
    response,
    'application/x-pcapng',
    exportCapture(entries, (number) => recorder.connections.find(number)),
  );
}

export const ROUTES: readonly Route[] = [
  { method: 'GET', path: /^\/api\/overview$/, handle: overview },
  {
    method: 'GET',
    path: /^\/api\/clients$/,
    parameters: CLIENT_FILTER_NAMES,
    handle: listClients,
  },
  {
    method: 'DELETE',
    path: /^\/api\/clients$/,
    parameters: CLIENT_FILTER_NAMES,
    maxConcurrent: 4,
    handle: disconnectMatching,
  },
  { method: 'DELETE', path: /^\/api\/clients\/(\d+)$/, handle: disconnectClient },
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
