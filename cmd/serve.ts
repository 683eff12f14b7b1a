import { parseArgs } from 'node:util';
import type { SettingSources } from '../lib/config/env-file-watch.js';
import { startService } from '../lib/service/service.js';
import { handleSignals } from './signals.js';

export async function run(args: string[], sources?: SettingSources): Promise<void> {
  parseArgs({ args });
  const starting = startService({ ...process.env }, undefined, sources);
  handleSignals(starting);
  await starting;
}
