import { version } from '../lib/service/version.js';

export function run(): void {
  process.stdout.write(`${version()}\n`);
}
