import { constants } from 'node:os';
import type { Service } from './service.js';

/** SIGHUP reloads. SIGINT and SIGTERM stop gracefully, and at once the second time. */
export function obeySignals(starting: Promise<Pick<Service, 'reload' | 'stop'>>): void {
  let isStopping = false;
  // A start that fails is reported by whoever awaits it.
  const whenStarted = (act: (service: Awaited<typeof starting>) => unknown): void =>
    void starting.then(act, () => undefined);

  process.on('SIGHUP', () => {
    whenStarted((service) => {
      service.reload();
    });
  });
  for (const signal of ['SIGINT', 'SIGTERM'] as const) {
    process.on(signal, () => {
      if (isStopping) process.exit(128 + constants.signals[signal]);
      isStopping = true;
      whenStarted((service) => service.stop(signal).then(() => process.exit(0)));
    });
  }
}
