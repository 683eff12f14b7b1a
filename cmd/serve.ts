import { parseArgs } from 'node:util';
import { startService } from '../lib/service/service.js';
import { handleSignals } from './signals.js';

export async function run(args: string[]): Promise<void> {
  parseArgs({ args });
  const starting = startService(process.env);
  handleSignals(starting);
  await starting;
}
