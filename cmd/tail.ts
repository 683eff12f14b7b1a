import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { readSettings } from '../lib/config/environment.js';
import type { Settings } from '../lib/config/settings.js';
import { httpUrl } from '../lib/config/values.js';
import { openStream, readEvents } from '../lib/inspector/tail/follow.js';
import { packetLine } from '../lib/inspector/tail/line.js';
import { localAddressOf } from '../lib/support/address-set.js';
import { describeError } from '../lib/support/errors.js';
import { printable } from '../lib/support/printable.js';
import { formatEndpoint } from '../lib/transport/endpoint.js';

const OPTIONS = {
  client: { type: 'string' },
  topic: { type: 'string' },
  type: { type: 'string' },
  outcome: { type: 'string' },
  json: { type: 'boolean' },
  url: { type: 'string' },
} as const;

/** The other variables are the proxy's business, and may name files that this user cannot read. */
function inspectorSettings(): Settings {
  const own = Object.entries(process.env).filter(([name]) => name.startsWith('MPROXY_INSPECTOR_'));
  return readSettings(Object.fromEntries(own)).settings;
}

function inspectorUrl(given: string | undefined, settings: Settings): string {
  const { INSPECTOR_HOST: host, INSPECTOR_PORT: port } = settings;
  if (given === undefined) {
    if (port === 'off' || port === 0)
      throw new Error("tail needs the inspector's address: set MPROXY_INSPECTOR_PORT, or give --url");
    return formatEndpoint({ scheme: 'http', host: localAddressOf(host), port, path: '/' });
  }
  try {
    return httpUrl(given).replace(/\/?(?:[?#].*)?$/, '/');
  } catch (error) {
    throw new Error(`--url: ${describeError(error)}`, { cause: error });
  }
}

export async function run(args: string[]): Promise<void> {
  const { json, url: givenUrl, ...filters } = parseArgs({ args, options: OPTIONS }).values;
  const settings = inspectorSettings();
  const url = new URL('api/stream', inspectorUrl(givenUrl, settings));
  url.search = new URLSearchParams(filters).toString();
  const { stdout, stderr } = process;
  const hasColour = stdout.isTTY && stdout.hasColors();

  const stream = await openStream(url, settings.INSPECTOR_TOKEN);
  stderr.write(`mproxy: following ${url.origin}\n`);
  // As in `mproxy tail | head`: the reader has seen enough.
  stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));
  try {
    for await (const events of readEvents(stream)) {
      for (const event of events) {
        if ('count' in event) stderr.write(`mproxy: ${event.count} packets were not shown\n`);
        else stdout.write(`${json ? printable(JSON.stringify(event)) : packetLine(event, hasColour)}\n`);
      }
      if (stdout.writableNeedDrain) await once(stdout, 'drain');
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
  }
  throw new Error(`lost the connection to ${url.origin}`);
}
