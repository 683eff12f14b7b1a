// Loopback's socket buffers absorb megabytes, so slow links are simulated by a network namespace with small buffers.

import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { run } from '../support/child.js';

/** Runs a script in a new network namespace. `buffers` is the value of `tcp_rmem` and `tcp_wmem` there. */
export async function runOnSlowLinks(scriptUrl, args, buffers) {
  const setUp = `ip link set lo up && for side in r w; do echo ${buffers} >/proc/sys/net/ipv4/tcp_\${side}mem; done`;
  const script = [process.execPath, fileURLToPath(scriptUrl), ...args];
  const { code, stdout, stderr } = await run(
    'unshare',
    ['--map-root-user', '--net', 'sh', '-c', `${setUp} && exec "$@"`, 'sh', ...script],
    { timeout: 1_800_000 },
  );
  process.stdout.write(stdout);
  assert.equal(code, 0, stderr);
}
