// `mproxy open`: reads capture files, and serves the inspector's page for them.

import { parseArgs } from 'node:util';
import { portAdvice } from '../lib/config/port-advice.js';
import { Guard } from '../lib/inspector/api/guard.js';
import { inspectorServer } from '../lib/inspector/api/server.js';
import { describeShownPart } from '../lib/inspector/vocabulary.js';
import { createLog } from '../lib/log/log.js';
import { describeError } from '../lib/support/errors.js';
import { bind } from '../lib/transport/bind.js';
import { readCaptures, createCaptureReader } from './captures.js';
import { filterQuery } from './filter-options.js';
import { inspectorSettings } from './inspector-address.js';
import { print, printNotice } from './output.js';
import { USAGE } from './usage.js';

export async function run(args: string[]): Promise<void> {
  const { values, positionals: paths } = parseArgs({
    args,
    options: USAGE.open.flags,
    allowPositionals: true,
  });
  if (paths.length === 0) throw new Error('expected: mproxy open FILE…');
  const settings = inspectorSettings();
  const { INSPECTOR_HOST: host, INSPECTOR_PORT: port, INSPECTOR_TOKEN: token } = settings;
  const guard = new Guard(host, token);
  const capture = createCaptureReader(filterQuery(values), true).keepOnlyMatches();
  await readCaptures(capture, paths);

  const summary = capture.summary();
  const shown = describeShownPart(summary);
  if (shown !== undefined) printNotice(shown);
  const { logger, sink } = createLog('error', 'pretty');
  sink.open(() => undefined);
  const server = inspectorServer({ recorder: capture.recorder, capture: summary, logger }, guard);
  const url = await bind(server, { scheme: 'http', host, port: port === 'off' ? 0 : port, path: '/' }).catch(
    (error: unknown) => {
      throw new Error(
        `MPROXY_INSPECTOR_PORT: ${describeError(error)}${portAdvice(error, settings, 'inspector')}`,
        { cause: error },
      );
    },
  );
  await print(`${summary.packets} packets are open at ${url}\nCtrl-C closes them.\n`);
}
