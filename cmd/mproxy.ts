#!/usr/bin/env node
// The entry point of the `mproxy` command. It picks the subcommand, and prints any error that the subcommand throws.

import type { SettingSources } from '../lib/config/env-file-watch.js';
import { describeError } from '../lib/support/errors.js';
import { printable } from '../lib/support/printable.js';
import { withSourcePositions } from '../lib/support/stack-trace.js';
import { usageOf } from './usage.js';

interface Command {
  run(args: string[], sources?: SettingSources): Promise<void> | void;
}

// Each command is imported on demand, so that `serve` does not load the code of the others.
const COMMANDS: Partial<Record<string, () => Promise<Command>>> = {
  serve: () => import('./serve.js'),
  demo: () => import('./demo.js'),
  tail: () => import('./tail.js'),
  clients: () => import('./clients.js'),
  kick: () => import('./kick.js'),
  why: () => import('./why.js'),
  open: () => import('./open.js'),
  replay: () => import('./replay.js'),
  'suggest-acl': () => import('./suggest-acl.js'),
  check: () => import('./check.js'),
  passwd: () => import('./passwd.js'),
  help: () => import('./help.js'),
  version: () => import('./version.js'),
};

/** Turns the error of `parseArgs` for an unknown flag into one that suggests the most similar flag. */
async function unknownFlagError(error: Error, known: readonly string[], command: string): Promise<Error> {
  const { closest } = await import('fastest-levenshtein');
  const flag = /'([^'=]*)/.exec(error.message)?.[1] ?? '';
  const nearest = known.find((name) => name.startsWith(`${flag}-`)) ?? closest(flag, known);
  const help = command === 'serve' ? '--help' : `${command} --help`;
  return new Error(`there is no flag ${flag}; the nearest is ${nearest}\nsee mproxy ${help}`);
}

async function runWithSettings(name: string, command: Command, args: string[]): Promise<void> {
  const { SETTING_FLAGS, takeSettingFlags } = await import('./setting-flags.js');
  const commandFlags = Object.keys(usageOf(name)?.flags ?? {}).map((flag) => `--${flag}`);
  try {
    const { otherArgs, sources } = takeSettingFlags(args, commandFlags);
    await command.run(otherArgs, sources);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ERR_PARSE_ARGS_UNKNOWN_OPTION') throw error;
    throw await unknownFlagError(error as Error, [...commandFlags, ...SETTING_FLAGS], name);
  }
}

async function main(args: string[]): Promise<void> {
  const [first = '-'] = args;
  const hasCommand = !first.startsWith('-');
  const requested = hasCommand ? first : 'serve';
  const commandArgs = hasCommand ? args.slice(1) : args;
  const wantsHelp = args.includes('--help') || args.includes('-h');
  const name = wantsHelp ? 'help' : first === '--version' || first === '-v' ? 'version' : requested;
  const load = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!load) throw new Error(`there is no command ${name}; see mproxy --help`);
  // These commands need no settings, and a user name passed to `passwd` may look like a setting's flag.
  if (['help', 'version', 'passwd'].includes(name))
    await (await load()).run(wantsHelp ? [requested] : name === 'version' ? [] : commandArgs);
  else await runWithSettings(name, await load(), commandArgs);
}

// Ignore these signals, which log rotation often sends. By default, SIGUSR1 opens Node's debugger and SIGUSR2 ends the
// process.
for (const signal of ['SIGUSR1', 'SIGUSR2']) process.on(signal, () => undefined);

// This runs just before Node prints the error that ends the process.
process.on('uncaughtExceptionMonitor', (error: unknown) => {
  if (error instanceof Error && typeof error.stack === 'string')
    Reflect.set(error, 'stack', withSourcePositions(error.stack));
});

main(process.argv.slice(2)).catch((error: unknown) => {
  const lines = describeError(error).split('\n');
  process.stderr.write(lines.map((line) => `mproxy: ${printable(line)}\n`).join(''), () => process.exit(1));
});
