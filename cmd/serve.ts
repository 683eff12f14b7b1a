import { parseArgs } from 'node:util';
import { startService } from '../lib/service/service.js';
import { obeySignals } from './signals.js';

export async function run(args: string[]): Promise<void> {
  parseArgs({ args });
  const starting = startService(process.env);
  obeySignals(starting);
  await starting;
}
