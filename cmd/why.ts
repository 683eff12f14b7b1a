import { existsSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import type { Finding } from '../lib/inspector/schema.js';
import { ask } from '../lib/inspector/tail/follow.js';
import { shownGist } from '../lib/inspector/vocabulary.js';
import { printable } from '../lib/support/printable.js';
import { capturesOf } from './file-flag.js';
import { filterQuery } from './filter-options.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';
import { print, say } from './output.js';
import { USAGE } from './usage.js';

/** Tells a further capture from the topic. `tcpdump -C` numbers its files. */
const CAPTURE_NAME = /\.p?cap(?:ng)?\d*(?:\.gz)?$/i;

async function askProxy(given: string | undefined, topic = '', client = ''): Promise<Finding[]> {
  const settings = inspectorSettings();
  const query = new URLSearchParams({ topic, client });
  const url = new URL(`api/why?${query.toString()}`, inspectorUrl(given, settings));
  const answer = await json(await ask(url, settings.INSPECTOR_TOKEN, 'application/json', 'ask'));
  return (answer as { findings: Finding[] }).findings;
}

async function askCapture(
  paths: string[],
  until: string | undefined,
  topic: string | undefined,
  client: string | undefined,
): Promise<Finding[]> {
  const { readCaptures, reopened } = await import('./captures.js');
  const { why } = await import('../lib/inspector/explain/why.js');
  const capture = reopened(filterQuery({ until }), true);
  await readCaptures(capture, paths);
  const shown = shownGist(capture.summary());
  if (shown !== undefined) say(shown);
  return why(capture.recorder, topic, client);
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: USAGE.why.flags, allowPositionals: true });
  const { url, to, until = to } = values;
  const isCapture = (word: string): boolean =>
    values.file !== undefined && CAPTURE_NAME.test(word) && existsSync(word);
  const file = capturesOf(values.file, positionals.filter(isCapture));
  const client = values.client === '' ? undefined : values.client;
  const [topic, ...surplus] = positionals.filter((word) => !isCapture(word));
  if ((topic ?? client) === undefined || surplus.length > 0)
    throw new Error('expected: mproxy why TOPIC [--client ID], or mproxy why --client ID');
  if (/[+#]/.test(topic ?? '')) throw new Error('topic must be the topic of a message, with no wildcard');
  if (file ? url !== undefined : until !== undefined)
    throw new Error('--until goes with --file, and --url without it');
  const findings = file ? await askCapture(file, until, topic, client) : await askProxy(url, topic, client);
  const lines = values.json
    ? [JSON.stringify({ findings })]
    : findings.map(({ code, message }) => `${code}: ${message}`);
  await print(lines.map((line) => `${printable(line)}\n`).join(''));
}
