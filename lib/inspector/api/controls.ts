// The routes that send messages and inject faults into live traffic. They bypass every ACL, so each use is logged.

import type { IncomingMessage } from 'node:http';
import type { NewMessage } from '../../api.js';
import type { Fault, FaultList } from '../../packets/fault.js';
import { isJsonObject, parseJson } from '../../support/json.js';
import { ApiError, sendJson } from './responses.js';
import { type RequestContext, requireOpenClient, type Route } from './route.js';

const MAX_BODY_SIZE = 1024 * 1024;
const MESSAGE_FIELDS = ['topic', 'payload', 'payloadHex', 'retain', 'properties'];

/** Throws unless the controls are enabled. */
function requireControls({ faults }: RequestContext): FaultList {
  if (!faults) throw new ApiError(403, 'the controls are off; MPROXY_INSPECTOR_CONTROLS=true turns them on');
  return faults;
}

async function jsonBody(request: IncomingMessage): Promise<Record<string, unknown>> {
  // This prevents cross-site requests: a browser needs a CORS preflight to send this type, and the inspector grants
  // none.
  if (!/^application\/json\s*(?:;|$)/i.test(request.headers['content-type'] ?? ''))
    throw new ApiError(415, 'expected Content-Type: application/json');
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>)
    if ((size += chunk.length) <= MAX_BODY_SIZE) chunks.push(chunk);
  if (size > MAX_BODY_SIZE) throw new ApiError(413, `the body is over ${MAX_BODY_SIZE} bytes`);
  const body = parseJson(Buffer.concat(chunks).toString());
  if (isJsonObject(body)) return body;
  throw new ApiError(400, body === undefined ? 'the body is not JSON' : 'the body must be a JSON object');
}

/** Sending a message and adding a fault throw a TypeError for invalid input. This turns it into a 400 response. */
function asBadRequest<Result>(action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    throw error instanceof TypeError ? new ApiError(400, error.message) : error;
  }
}

function messageOf(body: Record<string, unknown>): NewMessage {
  const { payloadHex, ...message } = body;
  const unknown = Object.keys(body).find((name) => !MESSAGE_FIELDS.includes(name));
  if (unknown !== undefined)
    throw new ApiError(400, `${unknown} is not a field of a message; expected ${MESSAGE_FIELDS.join(', ')}`);
  if (payloadHex !== undefined) {
    if (
      typeof payloadHex !== 'string' ||
      payloadHex.length % 2 !== 0 ||
      /[^\da-f]/i.test(payloadHex) ||
      'payload' in body
    )
      throw new ApiError(400, 'payloadHex must be pairs of hex digits, and cannot be combined with payload');
    message.payload = Buffer.from(payloadHex, 'hex');
  }
  // Binary correlation data is accepted in the form that the API shows: `0x` and hex.
  const { correlationData } = (body.properties ?? {}) as Record<string, unknown>;
  if (typeof correlationData === 'string' && /^0x(?:[\da-f]{2})+$/.test(correlationData))
    message.properties = {
      ...(body.properties as object),
      correlationData: Buffer.from(correlationData.slice(2), 'hex'),
    };
  // The relay validates the remaining fields.
  return message as unknown as NewMessage;
}

function sendMessage(operation: 'publish' | 'deliver'): Route {
  async function handle(context: RequestContext): Promise<void> {
    requireControls(context);
    const message = messageOf(await jsonBody(context.request));
    const client = requireOpenClient(context);
    if (!asBadRequest(() => client[operation]({ ...message, reason: 'sent from the inspector' })))
      throw new ApiError(
        409,
        'the message cannot be sent now: the client is not yet accepted, the message is too large for its receiver, or too much is already queued',
      );
    const { topic, retain = false } = message;
    context.logger.warn(
      { control: operation, connection: client.connection, clientId: client.id, topic, retain },
      'inspector control',
    );
    context.response.writeHead(204).end();
  }
  return { method: 'POST', path: new RegExp(`^/api/clients/(\\d+)/${operation}$`), maxConcurrent: 8, handle };
}

function listFaults(context: RequestContext): void {
  sendJson(context.response, { faults: requireControls(context).list() });
}

async function addFault(context: RequestContext): Promise<void> {
  const faults = requireControls(context);
  const body = await jsonBody(context.request);
  if (typeof body.connection === 'number') requireOpenClient({ ...context, id: body.connection });
  const fault = asBadRequest(() => faults.add(body as unknown as Fault));
  context.logger.warn({ control: 'add fault', fault }, 'inspector control');
  sendJson(context.response, fault, 201);
}

function removeFault(context: RequestContext): void {
  if (!requireControls(context).remove(context.id))
    throw new ApiError(404, `fault ${context.id} is not active`);
  context.logger.warn({ control: 'remove fault', fault: { id: context.id } }, 'inspector control');
  context.response.writeHead(204).end();
}

export const CONTROL_ROUTES: readonly Route[] = [
  sendMessage('publish'),
  sendMessage('deliver'),
  { method: 'GET', path: /^\/api\/faults$/, handle: listFaults },
  { method: 'POST', path: /^\/api\/faults$/, maxConcurrent: 8, handle: addFault },
  { method: 'DELETE', path: /^\/api\/faults\/(\d+)$/, handle: removeFault },
];
