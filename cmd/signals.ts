import { constants } from 'node:os';
import { isatty } from 'node:tty';
import type { Service } from '../lib/service/service.js';

/** SIGHUP reloads, unless it means what it says. SIGINT and SIGTERM stop gracefully, and at once the second time. */
export function obeySignals(starting: Promise<Pick<Service, 'reload' | 'stop'>>): void {
  let isStopping = false;
  // A start that fails is reported by whoever awaits it.
  const whenStarted = (act: (service: Awaited<typeof starting>) => unknown): void =>
    void starting.then(act, () => undefined);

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
