import { json } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import type { Finding } from '../lib/inspector/schema.js';
import { ask } from '../lib/inspector/tail/follow.js';
import { printable } from '../lib/support/printable.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';

const OPTIONS = { client: { type: 'string' }, json: { type: 'boolean' }, url: { type: 'string' } } as const;

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  const [topic, ...surplus] = positionals;
  if (topic === undefined || surplus.length > 0) throw new Error('expected: mproxy why TOPIC [--client ID]');
  const settings = inspectorSettings();
  const query = new URLSearchParams({ topic, client: values.client ?? '' });
  const url = new URL(`api/why?${query.toString()}`, inspectorUrl(values.url, settings));
  const { findings } = (await json(await ask(url, settings.INSPECTOR_TOKEN, 'application/json', 'ask'))) as {
    findings: Finding[];
  };
  const lines = values.json
    ? [JSON.stringify({ findings })]
    : findings.map(({ code, message }) => `${code}: ${message}`);
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}
