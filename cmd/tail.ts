import type { IncomingMessage } from 'node:http';
import { parseArgs } from 'node:util';
import type { PacketSummary } from '../lib/inspector/schema.js';
import { ask, readEvents } from '../lib/inspector/tail/follow.js';
import { packetLine } from '../lib/inspector/tail/line.js';
import { printable } from '../lib/support/printable.js';
import { FILTER_OPTIONS, filterQuery } from './filter-options.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';
import { endWithReader, print, say } from './output.js';

const OPTIONS = {
  ...FILTER_OPTIONS,
  json: { type: 'boolean' },
  url: { type: 'string', multiple: true },
  file: { type: 'string', multiple: true },
} as const;

const { stdout } = process;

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
        if ('count' in event) say(`${event.count} packets${source ? ` of ${source}` : ''} were not shown`);
        else await print(lineOf(event, isJson, source));
      }
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
  }
}

async function followProxies(
  given: readonly (string | undefined)[],
  query: URLSearchParams,
  isJson: boolean,
): Promise<void> {
  const settings = inspectorSettings();
  const urls = given.map((one) => new URL(`api/stream?${query.toString()}`, inspectorUrl(one, settings)));
  const streams = await Promise.all(
    urls.map(async (url) => ({
      url,
      stream: await ask(url, settings.INSPECTOR_TOKEN, 'text/event-stream', 'follow'),
    })),
  );
  say(`following ${urls.map(({ origin }) => origin).join(', ')}`);
  let left = streams.length;
  await Promise.all(
    streams.map(async ({ url, stream }) => {
      await follow(stream, isJson, urls.length > 1 ? url.host : undefined);
      const lost = `lost the connection to ${url.origin}`;
      if (--left === 0) throw new Error(lost);
      say(lost);
    }),
  );
}

async function listCaptures(
  paths: readonly string[],
  query: URLSearchParams,
  isJson: boolean,
): Promise<void> {
  const { readCaptures, reopened } = await import('./captures.js');
  const { summarize } = await import('../lib/inspector/record/describe.js');
  const capture = reopened(query);
  const lines: string[] = [];
  await readCaptures(
    capture,
    paths,
    {
      packet: (_client, _event, entry) =>
        lines.push(lineOf(summarize(entry, capture.recorder.decoder), isJson)),
      pause: () => print(lines.splice(0).join('')),
    },
    !stdout.isTTY,
  );
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  const { json = false, url, file } = values;
  if (file && url) throw new Error('expected --file or --url, not both');
  if (!file && (values.from ?? values.until))
    throw new Error('--from and --until go with --file; a running proxy shows only its new packets');
  // The shell turns `--file *.pcapng` into several arguments.
  if (!file && positionals.length > 0)
    throw new Error(`unexpected argument ${positionals[0] ?? ''}; a capture goes after --file`);
  endWithReader();
  if (file) await listCaptures([...file, ...positionals], filterQuery(values), json);
  else await followProxies(url ?? [undefined], filterQuery(values), json);
}
