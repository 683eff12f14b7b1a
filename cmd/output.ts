import { once } from 'node:events';
import { printable } from '../lib/support/printable.js';

/** Writes a line to standard error, so that it stays out of the command's output. */
export function printNotice(line: string): void {
  process.stderr.write(`mproxy: ${printable(line)}\n`);
}

/** Exits quietly when standard output fails. A closed pipe, as in `mproxy tail | head`, counts as success. */
export function exitOnClosedOutput(): void {
  process.stdout
    .setMaxListeners(0)
    .on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));
}

/** Writes to standard output, and resolves once there is room for more. */
export async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}
