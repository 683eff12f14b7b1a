import { Writable } from 'node:stream';
import { logTo } from '../../dist/lib/log/log.js';
import { startService } from '../../dist/lib/service/service.js';
import { environment, serving } from './command.js';
import { Waiter } from './waiting.js';

/**
 * Like `startProxy`, but in this process. Use it for tests that need no signal, no exit, and no fresh process-wide
 * counters.
 */
export async function startHere(t, settings) {
  const waiter = new Waiter();
  const here = {
    stdout: '',
    until: (find) => waiter.until(find, () => `${find}\n${here.stdout.slice(-3000)}`),
  };
  const output = new Writable({
    write(lines, _encoding, done) {
      here.stdout += lines;
      waiter.notify();
      done();
    },
  });
  const variables = Object.entries(environment(settings)).map(([name, value]) => [name, String(value)]);
  const service = await startService(Object.fromEntries(variables), ({ LOG_LEVEL }) =>
    logTo(output, LOG_LEVEL),
  );
  let stopped;
  here.stop = () => (stopped ??= service.stop('the test'));
  t.after(here.stop);
  return serving(here);
}
