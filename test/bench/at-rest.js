import { setTimeout as sleep } from 'node:timers/promises';
import { COMMAND, environment } from '../support/command.js';
import { withScope } from '../support/scope.js';
import { residentMemory, startPinned } from './contenders.js';

const STAY = 'console.log("listening"); setInterval(() => {}, 1000);';
const IMPORTS = ['mqtt-packet', 'ws', 'http-proxy', 'envalid', 'pino']
  .map((name) => `import '${name}';`)
  .join('');

const PROGRAMS = {
  'Node with the five main packages': ['--input-type=module', '-e', IMPORTS + STAY],
  'bare Node': ['--input-type=module', '-e', STAY],
  mproxy: [COMMAND],
};

/** For each program, a function that starts it, and measures the time until it listens and its memory at that point. */
export const atRest = Object.entries(PROGRAMS).map(([label, args]) => ({
  label,
  sample: () =>
    withScope(async (scope) => {
      const startedAt = performance.now();
      const child = startPinned(scope, process.execPath, args, {
        env: environment({ LOG_LEVEL: 'info', METRICS_PORT: 0 }),
      });
      await child.printed(/listening/);
      const start = performance.now() - startedAt;
      await sleep(500);
      return { start, memory: residentMemory(child.process.pid) };
    }),
}));
