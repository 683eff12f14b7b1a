import { constants } from 'node:os';
import { isatty } from 'node:tty';
import type { Service } from '../lib/service/service.js';

/**
 * SIGINT and SIGTERM stop the service gracefully, and a second signal exits at once. SIGHUP reloads the files, unless
 * the terminal really has hung up, in which case it stops the service.
 */
export function handleSignals(starting: Promise<Pick<Service, 'reload' | 'stop'>>): void {
  let isStopping = false;
  // A failed start is ignored here, because the caller awaits the same promise and reports it.
  const whenStarted = (action: (service: Awaited<typeof starting>) => unknown): void =>
    void starting.then(action, () => undefined);

  const stop = (signal: 'SIGHUP' | 'SIGINT' | 'SIGTERM'): void => {
    if (isStopping) process.exit(128 + constants.signals[signal]);
    isStopping = true;
    whenStarted((service) => service.stop(signal).then(() => process.exit(0)));
  };
  const hadTerminal = isatty(process.stdout.fd);

  process.on('SIGINT', stop).on('SIGTERM', stop);
  process.on('SIGHUP', () => {
    if (!hadTerminal || isatty(process.stdout.fd)) {
      whenStarted((service) => service.reload());
    } else if (!isStopping) {
      stop('SIGHUP');
    }
  });
}
