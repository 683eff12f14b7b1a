// The routes that act on live traffic. Each use is logged, since they pass no ACL.

import type { IncomingMessage } from 'node:http';
import type { NewMessage } from '../../api.js';
import type { Fault, FaultList } from '../../packets/fault.js';
import { isJsonObject, parseJson } from '../../support/json.js';
import { HttpError, sendJson } from './responses.js';
import { type RequestContext, requireOpenClient, type Route } from './route.js';

const MAX_BODY_SIZE = 1024 * 1024;
const MESSAGE_FIELDS = ['topic', 'payload', 'payloadHex', 'retain', 'properties'];

function controlsOf({ faults }: RequestContext): FaultList {
  if (!faults) throw new HttpError(403, 'the controls are off; MPROXY_INSPECTOR_CONTROLS=true turns them on');
  return faults;
}

async function jsonBody(request: IncomingMessage): Promise<Record<string, unknown>> {
  // No page can send this type to another origin without asking first, and the inspector never says yes.
  if (!/^application\/json\s*(?:;|$)/i.test(request.headers['content-type'] ?? ''))
    throw new HttpError(415, 'expected Content-Type: application/json');
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>)
    if ((size += chunk.length) <= MAX_BODY_SIZE) chunks.push(chunk);
  if (size > MAX_BODY_SIZE) throw new HttpError(413, `the body is over ${MAX_BODY_SIZE} bytes`);
  const body = parseJson(Buffer.concat(chunks).toString());
  if (isJsonObject(body)) return body;
  throw new HttpError(400, body === undefined ? 'the body is not JSON' : 'the body must be a JSON object');
}

/** Injection and faults say what is illegal by a TypeError. */
function orRefuse<Result>(act: () => Result): Result {
  try {
    return act();
  } catch (error) {
    throw error instanceof TypeError ? new HttpError(400, error.message) : error;
  }
}

function messageOf(body: Record<string, unknown>): NewMessage {
  const { payloadHex, ...message } = body;
  const unknown = Object.keys(body).find((name) => !MESSAGE_FIELDS.includes(name));
  if (unknown !== undefined)
    throw new HttpError(400, `a message has no ${unknown}; expected ${MESSAGE_FIELDS.join(', ')}`);
  if (payloadHex !== undefined) {
    if (
      typeof payloadHex !== 'string' ||
      payloadHex.length % 2 !== 0 ||
      /[^\da-f]/i.test(payloadHex) ||
      'payload' in body
    )
      throw new HttpError(400, 'payloadHex must be pairs of hex digits, and stand in place of payload');
    message.payload = Buffer.from(payloadHex, 'hex');
  }
  // Binary correlation data is written as the API shows it.
  const { correlationData } = (body.properties ?? {}) as Record<string, unknown>;
  if (typeof correlationData === 'string' && /^0x(?:[\da-f]{2})+$/.test(correlationData))
    message.properties = {
      ...(body.properties as object),
      correlationData: Buffer.from(correlationData.slice(2), 'hex'),
    };
  // The relay checks the rest.
  return message as unknown as NewMessage;
}

function sendMessage(way: 'publish' | 'deliver'): Route {
  async function handle(call: RequestContext): Promise<void> {
    controlsOf(call);
    const message = messageOf(await jsonBody(call.request));
    const client = requireOpenClient(call);
    if (!orRefuse(() => client[way]({ ...message, reason: 'sent from the inspector' })))
      throw new HttpError(
        409,
        'it cannot be sent now: the client is not yet accepted, the message is too large for its receiver, or too much waits',
      );
    const { topic, retain = false } = message;
    call.logger.warn(
      { control: way, connection: client.connection, clientId: client.id, topic, retain },
      'inspector control',
    );
    call.response.writeHead(204).end();
  }
  return { method: 'POST', path: new RegExp(`^/api/clients/(\\d+)/${way}$`), maxConcurrent: 8, handle };
}

function listFaults(call: RequestContext): void {
  sendJson(call.response, { faults: controlsOf(call).list() });
}

async function addFault(call: RequestContext): Promise<void> {
  const faults = controlsOf(call);
  const body = await jsonBody(call.request);
  const fault = orRefuse(() => faults.add(body as unknown as Fault));
  call.logger.warn({ control: 'add fault', fault }, 'inspector control');
  sendJson(call.response, fault, 201);
}

function removeFault(call: RequestContext): void {
  if (!controlsOf(call).remove(call.id)) throw new HttpError(404, `fault ${call.id} is not active`);
  call.logger.warn({ control: 'remove fault', fault: { id: call.id } }, 'inspector control');
  call.response.writeHead(204).end();
}

export const CONTROL_ROUTES: readonly Route[] = [
  sendMessage('publish'),
  sendMessage('deliver'),
  { method: 'GET', path: /^\/api\/faults$/, handle: listFaults },
  { method: 'POST', path: /^\/api\/faults$/, maxConcurrent: 8, handle: addFault },
  { method: 'DELETE', path: /^\/api\/faults\/(\d+)$/, handle: removeFault },
];
