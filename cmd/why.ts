// `mproxy why`: explains why a message did not arrive or a client has trouble, using a running proxy or capture files.

import { existsSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import type { Finding } from '../lib/inspector/schema.js';
import { requestApi } from '../lib/inspector/tail/api-client.js';
import { describeAssumptions, describeShownPart } from '../lib/inspector/vocabulary.js';
import { printable } from '../lib/support/printable.js';
import { capturePaths } from './file-flag.js';
import { filterQuery } from './filter-options.js';
import { inspectorSettings, inspectorUrl } from './inspector-address.js';
import { print, printNotice } from './output.js';
import { USAGE } from './usage.js';

/**
 * Distinguishes extra capture files from the topic among the arguments. The digits are for the files of `tcpdump -C`.
 */
const CAPTURE_NAME = /\.p?cap(?:ng)?\d*(?:\.gz)?$/i;

async function askProxy(urlFlag: string | undefined, topic = '', client = ''): Promise<Finding[]> {
  const settings = inspectorSettings();
  const query = new URLSearchParams({ topic, client });
  const url = new URL(`api/why?${query.toString()}`, inspectorUrl(urlFlag, settings));
  const answer = await json(await requestApi(url, settings.INSPECTOR_TOKEN, 'application/json', 'ask'));
  return (answer as { findings: Finding[] }).findings;
}

async function askCapture(
  paths: string[],
  until: string | undefined,
  topic: string | undefined,
  client: string | undefined,
): Promise<Finding[]> {
  const { readCaptures, createCaptureReader: reopened } = await import('./captures.js');
  const { why } = await import('../lib/inspector/analysis/explain/why.js');
  const capture = reopened(filterQuery({ until }), true);
  await readCaptures(capture, paths);
  const shown = describeShownPart(capture.summary());
  if (shown !== undefined) printNotice(shown);
  return why(capture.recorder, topic, client);
}

/** A proxy of an earlier release gives no certainty. */
function formatFinding(finding: Omit<Finding, 'certainty'> & Partial<Finding>): string {
  const { code, message, certainty } = finding;
  const note = [certainty, describeAssumptions(finding)].filter(Boolean).join('. ');
  return `${code}: ${message}${note && ` [${note}]`}`;
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: USAGE.why.flags, allowPositionals: true });
  const { url, to, until = to } = values;
  const isCapture = (argument: string): boolean =>
    values.file !== undefined && CAPTURE_NAME.test(argument) && existsSync(argument);
  const file = capturePaths(values.file, positionals.filter(isCapture));
  const client = values.client === '' ? undefined : values.client;
  const [topic, ...extraArgs] = positionals.filter((argument) => !isCapture(argument));
  if ((topic ?? client) === undefined || extraArgs.length > 0)
    throw new Error('expected: mproxy why TOPIC [--client ID], or mproxy why --client ID');
  if (/[+#]/.test(topic ?? '')) throw new Error('topic must be the topic of a message, with no wildcard');
  if (file ? url !== undefined : until !== undefined)
    throw new Error('--until goes with --file, and --url without it');
  const findings = file ? await askCapture(file, until, topic, client) : await askProxy(url, topic, client);
  const lines = values.json ? [JSON.stringify({ findings })] : findings.map(formatFinding);
  await print(lines.map((line) => `${printable(line)}\n`).join(''));
}
