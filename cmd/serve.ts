import { parseArgs } from 'node:util';
import { startService } from './service/service.js';
import { obeySignals } from './service/signals.js';

export async function run(args: string[]): Promise<void> {
  parseArgs({ args });
  const starting = startService(process.env);
  obeySignals(starting);
  await starting;
}
