import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { parseArgs } from 'node:util';
import type { PacketSummary } from '../lib/inspector/schema.js';
import { ask, readEvents } from '../lib/inspector/tail/follow.js';
import { packetLine } from '../lib/inspector/tail/line.js';
import { printable } from '../lib/support/printable.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';

const OPTIONS = {
  client: { type: 'string' },
  topic: { type: 'string' },
  type: { type: 'string' },
  outcome: { type: 'string' },
  search: { type: 'string' },
  json: { type: 'boolean' },
  url: { type: 'string', multiple: true },
} as const;

const { stdout, stderr } = process;

/** `source` is given where there are several. */
function lineOf(packet: PacketSummary, isJson: boolean, source?: string): string {
  if (isJson) return `${printable(JSON.stringify({ source, ...packet }))}\n`;
  return `${source === undefined ? '' : `${source} `}${packetLine(packet, stdout.isTTY && stdout.hasColors())}\n`;
}

/** Resolves when the stream is lost. */
async function follow(stream: IncomingMessage, isJson: boolean, source: string | undefined): Promise<void> {
  try {
    for await (const events of readEvents(stream)) {
      for (const event of events) {
        if ('count' in event)
          stderr.write(`mproxy: ${event.count} packets${source ? ` of ${source}` : ''} were not shown\n`);
        else stdout.write(lineOf(event, isJson, source));
      }
      if (stdout.writableNeedDrain) await once(stdout, 'drain');
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
  }
}

export async function run(args: string[]): Promise<void> {
  const { json = false, url: given, search, ...others } = parseArgs({ args, options: OPTIONS }).values;
  const query = new URLSearchParams({ ...others, ...(search !== undefined && { q: search }) });
  const settings = inspectorSettings();
  // As in `mproxy tail | head`: the reader has seen enough.
  stdout
    .setMaxListeners(0)
    .on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

  const urls = (given ?? [undefined]).map(
    (one) => new URL(`api/stream?${query.toString()}`, inspectorUrl(one, settings)),
  );
  const streams = await Promise.all(
    urls.map(async (url) => ({
      url,
      stream: await ask(url, settings.INSPECTOR_TOKEN, 'text/event-stream', 'follow'),
    })),
  );
  stderr.write(`mproxy: following ${urls.map(({ origin }) => origin).join(', ')}\n`);
  let left = streams.length;
  await Promise.all(
    streams.map(async ({ url, stream }) => {
      await follow(stream, json, urls.length > 1 ? url.host : undefined);
      const lost = `lost the connection to ${url.origin}`;
      if (--left === 0) throw new Error(lost);
      stderr.write(`mproxy: ${lost}\n`);
    }),
  );
}
