import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { capture } from '../capture/capture.js';
import { detail, summarize } from '../record/describe.js';
import type { Recorder } from '../record/recorder.js';
import { FILTER_NAMES } from '../vocabulary.js';
import type { Query } from './query.js';
import { Refusal, sendJson, sendList, sendPieces } from './replies.js';
import { Viewer } from './viewer.js';

const DEFAULT_PACKETS = 200;
const MAX_PACKETS = 10_000;
const DEFAULT_RATE = 5000;
const MAX_RATE = 20_000;

interface Call {
  readonly recorder: Recorder;
  readonly query: Query;
  /** The number in the path, if it has one. */
  readonly id: number;
  readonly response: ServerResponse;
}

export interface Route {
  readonly method: 'GET' | 'DELETE';
  readonly path: RegExp;
  readonly parameters?: readonly string[];
  /** For a route that holds on to memory until its reader is done. */
  readonly maxAtOnce?: number;
  answer(call: Call): Promise<void> | void;
}

function overview({ recorder, response }: Call): void {
  sendJson(response, recorder.overview());
}

function listClients({ recorder: { connections }, query, response }: Call): Promise<void> {
  const matches = query.originFilter();
  const chosen = connections.all().filter(({ origin }) => matches(origin));
  return sendList(response, 'clients', chosen, (one) => one.summary(), {
    rejections: connections.rejections,
  });
}

function disconnectClient({ recorder, id, response }: Call): void {
  if (!recorder.connections.disconnect(id)) throw new Refusal(404, `connection ${id} is not open`);
  response.writeHead(204).end();
}

function listTopics({ recorder, query, response }: Call): Promise<void> {
  const matches = query.topicFilter();
  const chosen = recorder.topics.all().filter(({ name }) => matches(name));
  return sendList(response, 'topics', chosen, (topic) => topic.summary());
}

function listDiagnoses({ recorder, response }: Call): void {
  sendJson(response, { diagnoses: recorder.diagnoses.all() });
}

async function listPackets({ recorder, query, response }: Call): Promise<void> {
  const limit = query.number('limit', 1, MAX_PACKETS) ?? DEFAULT_PACKETS;
  await sendList(response, 'packets', await recorder.history.search(query.entryFilter(), limit), summarize);
}

function showPacket({ recorder, id, response }: Call): void {
  const entry = recorder.history.get(id);
  if (!entry) throw new Refusal(404, `packet ${id} is not in the history`);
  sendJson(response, detail(entry));
}

async function streamPackets({ recorder: { history, viewers }, query, response }: Call): Promise<void> {
  const matches = query.entryFilter();
  const recent = query.number('recent', 0, MAX_PACKETS) ?? 0;
  const viewer = new Viewer(history, matches, query.number('rate', 1, MAX_RATE) ?? DEFAULT_RATE);
  // Both in one turn, so that no packet is missed or sent twice.
  viewers.add(viewer);
  try {
    const earlier = await history.search(matches, recent);
    if (response.destroyed) return;
    response
      .writeHead(200, { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' })
      .flushHeaders();
    viewer.start(response, earlier);
    await once(response, 'close');
  } finally {
    viewers.delete(viewer);
  }
}

async function sendCapture({ recorder, query, response }: Call): Promise<void> {
  const entries = await recorder.history.search(query.entryFilter(), Infinity);
  response.setHeader('content-disposition', 'attachment; filename="mproxy.pcapng"');
  await sendPieces(response, 'application/x-pcapng', capture(entries));
}

export const ROUTES: readonly Route[] = [
  { method: 'GET', path: /^\/api\/overview$/, answer: overview },
  { method: 'GET', path: /^\/api\/clients$/, parameters: ['client', 'connection'], answer: listClients },
  { method: 'DELETE', path: /^\/api\/clients\/(\d+)$/, answer: disconnectClient },
  { method: 'GET', path: /^\/api\/topics$/, parameters: ['topic'], answer: listTopics },
  { method: 'GET', path: /^\/api\/diagnoses$/, answer: listDiagnoses },
  {
    method: 'GET',
    path: /^\/api\/packets$/,
    parameters: [...FILTER_NAMES, 'limit'],
    maxAtOnce: 4,
    answer: listPackets,
  },
  { method: 'GET', path: /^\/api\/packets\/(\d+)$/, answer: showPacket },
  {
    method: 'GET',
    path: /^\/api\/stream$/,
    parameters: [...FILTER_NAMES, 'recent', 'rate'],
    maxAtOnce: 16,
    answer: streamPackets,
  },
  {
    method: 'GET',
    path: /^\/api\/capture\.pcapng$/,
    parameters: FILTER_NAMES,
    maxAtOnce: 2,
    answer: sendCapture,
  },
];
