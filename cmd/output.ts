import { once } from 'node:events';
import { printable } from '../lib/support/printable.js';

/** A line for the user, beside what the command prints. */
export function say(line: string): void {
  process.stderr.write(`mproxy: ${printable(line)}\n`);
}

/** As in `mproxy tail | head`: the reader has seen enough. */
export function endWithReader(): void {
  process.stdout
    .setMaxListeners(0)
    .on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));
}

/** Resolves once the reader is ready for more. */
export async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}
