#!/usr/bin/env node
import { describeError } from '../lib/support/errors.js';
import { printable } from '../lib/support/printable.js';

interface Command {
  run(args: string[]): Promise<void> | void;
}

// Loaded on demand, so that serving pays for none of the others.
const COMMANDS: Partial<Record<string, () => Promise<Command>>> = {
  serve: () => import('./serve.js'),
  demo: () => import('./demo.js'),
  tail: () => import('./tail.js'),
  why: () => import('./why.js'),
  open: () => import('./open.js'),
  replay: () => import('./replay.js'),
  'suggest-acl': () => import('./suggest-acl.js'),
  check: () => import('./check.js'),
  passwd: () => import('./passwd.js'),
  help: () => import('./help.js'),
  version: () => import('./version.js'),
};

async function main(args: string[]): Promise<void> {
  const [first = 'serve', ...rest] = args;
  const wantsHelp = args.includes('--help') || args.includes('-h');
  const name = wantsHelp ? 'help' : first === '--version' || first === '-v' ? 'version' : first;
  const load = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!load) throw new Error(`there is no command ${name}; see mproxy --help`);
  await (await load()).run(rest);
}

main(process.argv.slice(2)).catch((error: unknown) => {
  const lines = describeError(error).split('\n');
  process.stderr.write(lines.map((line) => `mproxy: ${printable(line)}\n`).join(''), () => process.exit(1));
});
