// The routes that list clients and disconnect them.

import type { Client } from '../../api.js';
import { closeCauseOf } from '../analysis/diagnose/close-cause.js';
import { CLIENT_FILTER_NAMES, clientFilter } from '../filter.js';
import type { ClientSummary, Disconnected, Finding } from '../schema.js';
import { addUp, totalKey } from '../store/client-totals.js';
import type { Connection } from '../store/connection.js';
import type { Connections } from '../store/connections.js';
import { TimeSlicer } from '../store/time-slicer.js';
import { ApiError, sendList } from './responses.js';
import { type RequestContext, requireOpenClient, type Route } from './route.js';

/** An MQTT 3 broker closes a connection without a reason, so a takeover or a missed keep-alive has to be inferred. */
function findingAbout(connection: Connection): Finding | undefined {
  const { closed } = connection;
  const inferred = closed?.defect ? undefined : closeCauseOf(connection);
  if (!inferred || inferred.cause === closed?.message) return undefined;
  const { code, cause, certainty, assumes } = inferred;
  return { code: code === 'version-refused' ? 'client-refused' : code, message: cause, certainty, assumes };
}

function describeClient(connections: Connections, connection: Connection): ClientSummary {
  const client = connections.clientOf(connection.origin.connection);
  return { ...connection.summary(client), finding: findingAbout(connection) };
}

/** One client id: the total of its connections that are no longer listed, and the listed ones with the latest last. */
interface Group {
  readonly total?: ClientSummary;
  readonly listed: Connection[];
}

function groupById(totals: readonly ClientSummary[], listed: readonly Connection[]): Group[] {
  const groups = new Map<string | number, Group>(
    totals.map((total) => [totalKey(total), { total, listed: [] }]),
  );
  const inOrder = listed.toSorted(
    (a, b) => Number(!a.closed) - Number(!b.closed) || a.origin.connection - b.origin.connection,
  );
  for (const connection of inOrder) {
    const group = groups.get(totalKey(connection.origin)) ?? { listed: [] };
    group.listed.push(connection);
    groups.set(totalKey(connection.origin), group);
  }
  return [...groups.values()];
}

function listClients({ recorder: { connections }, query, response }: RequestContext): Promise<void> {
  const { totals, rejections, rejectionsShortened } = connections;
  const rejected = { rejections, rejectionsShortened: rejectionsShortened || undefined };
  const matches = clientFilter(query);
  const matching = connections.all().filter(({ origin }) => matches(origin));
  const describe = (connection: Connection): ClientSummary => describeClient(connections, connection);
  if (!query.choices('sum', ['id']))
    return sendList(response, 'clients', matching, describe, { ...rejected, omitted: totals.added });
  const groups = groupById(totals.all().filter(matches), matching);
  const sum = ({ total, listed }: Group): object => listed.map(describe).reduce(addUp, total) ?? {};
  return sendList(response, 'clients', groups, sum, { ...rejected, omitted: totals.dropped });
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

export const CLIENT_ROUTES: readonly Route[] = [
  {
    method: 'GET',
    path: /^\/api\/clients$/,
    parameters: [...CLIENT_FILTER_NAMES, 'sum'],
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
];
