import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { TimeSlicer } from '../store/time-slicer.js';

const JSON_TYPE = 'application/json; charset=utf-8';
const CHUNK_BYTES = 512 * 1024;

/** Thrown to answer a request with this status. The message is shown to whoever asked. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Readonly<Record<string, string>> = {},
  ) {
    super(message);
  }
}

export function sendJson(response: ServerResponse, body: object, status = 200): void {
  response.writeHead(status, { 'content-type': JSON_TYPE }).end(JSON.stringify(body));
}

/** Joins small pieces, and lets the proxy relay while they are made. */
async function* inChunks(pieces: Iterable<Buffer>): AsyncGenerator<Buffer> {
  let chunk: Buffer[] = [];
  let size = 0;
  const pace = new TimeSlicer();
  if (pace.shouldYield) await pace.yieldToRelay();
  for (const piece of pieces) {
    chunk.push(piece);
    if (pace.shouldYield) await pace.yieldToRelay();
    if ((size += piece.length) < CHUNK_BYTES) continue;
    yield Buffer.concat(chunk);
    [chunk, size] = [[], 0];
  }
  yield Buffer.concat(chunk);
}

/** Sends a body that may be large, making each piece only when the reader is ready for it. */
export function sendPieces(response: ServerResponse, type: string, pieces: Iterable<Buffer>): Promise<void> {
  return pipeline(inChunks(pieces), response.writeHead(200, { 'content-type': type }));
}

/** Sends `{ [name]: [...], ...rest }`. */
export function sendList<Item>(
  response: ServerResponse,
  name: string,
  items: readonly Item[],
  describe: (item: Item) => object,
  rest: object = {},
): Promise<void> {
  function* pieces(): Generator<Buffer> {
    yield Buffer.from(JSON.stringify({ ...rest, [name]: [] }).slice(0, -']}'.length));
    for (const [index, item] of items.entries())
      yield Buffer.from((index === 0 ? '' : ',') + JSON.stringify(describe(item)));
    yield Buffer.from(']}');
  }
  return sendPieces(response, JSON_TYPE, pieces());
}
