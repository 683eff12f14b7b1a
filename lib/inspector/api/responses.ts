import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { TimeSlicer } from '../store/time-slicer.js';

const JSON_TYPE = 'application/json; charset=utf-8';
const CHUNK_BYTES = 512 * 1024;

/** Throw this to respond with an error status. The message is sent to the caller. */
export class ApiError extends Error {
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

/** Joins small pieces into larger chunks, and produces them in time slices so that relaying continues. */
async function* inChunks(pieces: Iterable<Buffer>): AsyncGenerator<Buffer> {
  let chunk: Buffer[] = [];
  let size = 0;
  const slicer = new TimeSlicer();
  if (slicer.shouldYield) await slicer.yieldToRelay();
  for (const piece of pieces) {
    chunk.push(piece);
    if (slicer.shouldYield) await slicer.yieldToRelay();
    if ((size += piece.length) < CHUNK_BYTES) continue;
    yield Buffer.concat(chunk);
    chunk = [];
    size = 0;
  }
  yield Buffer.concat(chunk);
}

/** Streams a body that may be large. Pieces are produced only as fast as the client reads them. */
export function sendPieces(response: ServerResponse, type: string, pieces: Iterable<Buffer>): Promise<void> {
  return pipeline(inChunks(pieces), response.writeHead(200, { 'content-type': type }));
}

/** Streams `{ ...otherFields, [name]: [...] }`, describing one item at a time. */
export function sendList<Item>(
  response: ServerResponse,
  name: string,
  items: readonly Item[],
  describe: (item: Item) => object,
  otherFields: object = {},
): Promise<void> {
  function* pieces(): Generator<Buffer> {
    yield Buffer.from(JSON.stringify({ ...otherFields, [name]: [] }).slice(0, -']}'.length));
    for (const [index, item] of items.entries())
      yield Buffer.from((index === 0 ? '' : ',') + JSON.stringify(describe(item)));
    yield Buffer.from(']}');
  }
  return sendPieces(response, JSON_TYPE, pieces());
}
