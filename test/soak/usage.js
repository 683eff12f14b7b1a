// Loaded into the proxy before its own code: reports the process's resources on SIGUSR2.

import { createHook } from 'node:async_hooks';
import { readdirSync } from 'node:fs';

const timers = new Set();
createHook({
  init: (id, type) => type === 'Timeout' && timers.add(id),
  destroy: (id) => timers.delete(id),
}).enable();

process.on('SIGUSR2', () => {
  globalThis.gc();
  const usage = {
    descriptors: readdirSync('/dev/fd').length,
    timers: timers.size,
    heap: process.memoryUsage().heapUsed,
  };
  process.stderr.write(`usage ${JSON.stringify(usage)}\n`);
});
