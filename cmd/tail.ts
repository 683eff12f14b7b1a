// `mproxy tail`: prints packets, either live from the inspectors of running proxies, or from capture files.

import type { IncomingMessage } from 'node:http';
import { parseArgs } from 'node:util';
import { csvHeader, csvRow } from '../lib/record/csv.js';
import type { PacketSummary } from '../lib/inspector/schema.js';
import { Query } from '../lib/inspector/api/query.js';
import { requestApi, readEvents } from '../lib/inspector/tail/api-client.js';
import { packetLine } from '../lib/inspector/tail/packet-line.js';
import { FILTER_NAMES } from '../lib/inspector/vocabulary.js';
import { localMoment } from '../lib/support/times.js';
import { printable } from '../lib/support/printable.js';
import { isRelative, rangeOf, withoutZone } from '../lib/support/time-range.js';
import { capturePaths } from './file-flag.js';
import { filterQuery, printTimeRange } from './filter-options.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';
import { exitOnClosedOutput, print, printNotice } from './output.js';
import { USAGE } from './usage.js';

const { stdout } = process;

/** An output format. `source` names the proxy, and is passed only when several are being followed. */
interface Format {
  readonly header?: (hasSource: boolean) => string;
  readonly line: (packet: PacketSummary, source?: string) => string;
  readonly wantsPayloads?: boolean;
}

const FORMATS = {
  text: {
    line: (packet, source): string =>
      `${source === undefined ? '' : `${source} `}${packetLine(packet, stdout.isTTY && stdout.hasColors())}\n`,
  },
  json: { line: (packet, source): string => `${printable(JSON.stringify({ source, ...packet }))}\n` },
  csv: { header: csvHeader, line: csvRow, wantsPayloads: true },
} satisfies Record<string, Format>;

/** Prints a stream's packets. Resolves to true once `--until` has passed, and to false if the connection is lost. */
async function follow(stream: IncomingMessage, format: Format, source: string | undefined): Promise<boolean> {
  const ofSource = source === undefined ? '' : ` of ${source}`;
  try {
    for await (const events of readEvents(stream)) {
      for (const event of events) {
        if (event.name === 'end') return true;
        if (event.name === 'packet') await print(format.line(event.data, source));
        else if (event.name === 'lost') printNotice(`${event.data.count} packets${ofSource} were not shown`);
        else
          printNotice(
            `the history${ofSource} has nothing before ${localMoment(Date.parse(event.data.before))}; a larger MPROXY_INSPECTOR_BUFFER keeps more`,
          );
      }
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
  }
  return false;
}

/**
 * Builds the query for `api/stream`. With `--from` or `--until`, it asks for the history as well as live packets. Times
 * are resolved here, because the proxy may be in another time zone.
 */
function streamQuery(filters: URLSearchParams, { wantsPayloads }: Format): URLSearchParams {
  const { times } = new Query(filters, FILTER_NAMES);
  const query = new URLSearchParams(filters);
  const now = Date.now();
  const { from, until } = withoutZone(times, now);
  if (isRelative(times.from) || isRelative(times.until)) printTimeRange(rangeOf(times, now));
  query.delete('to');
  const added = { from, until, recent: (from ?? until) && 'all', with: wantsPayloads && 'payloads' };
  for (const [name, value] of Object.entries(added)) if (value) query.set(name, value);
  return query;
}

async function followProxies(
  urlFlags: readonly (string | undefined)[],
  filters: URLSearchParams,
  format: Format,
): Promise<void> {
  const settings = inspectorSettings();
  const query = streamQuery(filters, format);
  const urls = urlFlags.map(
    (urlFlag) => new URL(`api/stream?${query.toString()}`, inspectorUrl(urlFlag, settings)),
  );
  const streams = await Promise.all(
    urls.map(async (url) => ({
      url,
      stream: await requestApi(url, settings.INSPECTOR_TOKEN, 'text/event-stream', 'follow'),
    })),
  );
  printNotice(`following ${urls.map(({ origin }) => origin).join(', ')}`);
  if (format.header) await print(format.header(urls.length > 1));
  let openStreams = streams.length;
  await Promise.all(
    streams.map(async ({ url, stream }) => {
      if (await follow(stream, format, urls.length > 1 ? url.host : undefined)) return;
      const lost = `lost the connection to ${url.origin}`;
      if (--openStreams === 0) throw new Error(lost);
      printNotice(lost);
      process.exitCode = 1;
    }),
  );
}

async function listCaptures(paths: readonly string[], query: URLSearchParams, format: Format): Promise<void> {
  const { readCaptures, createCaptureReader: reopened } = await import('./captures.js');
  const { summarize, summarizeInFull } = await import('../lib/inspector/store/describe.js');
  const { toStored } = await import('../lib/inspector/store/stored-bytes.js');
  const capture = reopened(query);
  const { decoder } = capture.recorder;
  const lines = [format.header?.(false) ?? ''];
  await readCaptures(
    capture,
    paths,
    {
      packet(_client, event, entry): void {
        // The history entry has only the start of the packet, so take the whole packet from the capture.
        const packet = format.wantsPayloads
          ? summarizeInFull({ ...entry, bytes: toStored(event.bytes, 0, event.size) }, decoder)
          : summarize(entry, decoder);
        lines.push(format.line(packet));
      },
      pause: () => print(lines.splice(0).join('')),
    },
    !stdout.isTTY,
  );
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: USAGE.tail.flags, allowPositionals: true });
  const { json, csv, url } = values;
  const file = capturePaths(values.file, positionals);
  if (file && url) throw new Error('expected --file or --url, not both');
  if (json && csv) throw new Error('expected --json or --csv, not both');
  const format = FORMATS[json ? 'json' : csv ? 'csv' : 'text'];
  exitOnClosedOutput();
  if (file) await listCaptures(file, filterQuery(values), format);
  else await followProxies(url ?? [undefined], filterQuery(values), format);
}
