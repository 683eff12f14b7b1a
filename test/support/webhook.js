import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { listen } from './net.js';
import { Recording } from './waiting.js';

/**
 * A webhook server. `hook.answer(question)` returns a status, an object to send as JSON, a form or raw text. A test may
 * replace it.
 */
export async function startWebhook(t, answer) {
  const hook = { answer, questions: new Recording(), connections: 0 };
  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => '');
    const question = body.startsWith('{') ? JSON.parse(body) : body;
    Object.assign(hook, { lastHeaders: request.headers, lastUrl: request.url });
    if (hook.questions.length < 1000) hook.questions.add(question);
    const reply = await hook.answer(question);
    if (typeof reply === 'number') response.writeHead(reply).end();
    else if (reply instanceof URLSearchParams)
      response.setHeader('content-type', 'application/x-www-form-urlencoded').end(String(reply));
    else response.end(typeof reply === 'string' ? reply : JSON.stringify(reply));
  });
  hook.server = server.on('connection', () => hook.connections++);
  hook.url = `http://127.0.0.1:${await listen(t, server)}/`;
  return hook;
}
