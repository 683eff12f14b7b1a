// `mproxy suggest-acl`: prints a Mosquitto ACL file that allows the traffic in a capture.

import { parseArgs } from 'node:util';
import { aclText } from '../lib/tools/suggest-acl/acl-text.js';
import { Usage } from '../lib/tools/suggest-acl/usage.js';
import { readCaptures, createCaptureReader } from './captures.js';
import { filterQuery } from './filter-options.js';
import { exitOnClosedOutput, print } from './output.js';
import { USAGE } from './usage.js';

export async function run(args: string[]): Promise<void> {
  const { values, positionals: paths } = parseArgs({
    args,
    options: USAGE['suggest-acl'].flags,
    allowPositionals: true,
  });
  if (paths.length === 0) throw new Error('expected: mproxy suggest-acl FILE…');
  const query = filterQuery(values);
  query.set('with', 'subscriptions,answers');
  const capture = createCaptureReader(query);
  const usage = new Usage();
  await readCaptures(capture, paths, usage);
  const summary = capture.summary();
  // An empty ACL would lock every device out.
  if (summary.packets === 0) throw new Error('there is nothing to suggest an ACL for');
  exitOnClosedOutput();
  await print(aclText(usage, summary, values.wide));
}
