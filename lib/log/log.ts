import { type Logger, pino, stdTimeFunctions } from 'pino';
import { printable } from '../support/printable.js';
import { prettyFormat } from './pretty.js';
import { LogSink } from './sink.js';
import { terminalOutput } from './terminal.js';

export interface Log {
  readonly logger: Logger;
  readonly sink: LogSink;
}

/** JSON escapes the ASCII controls, but not the others that a terminal obeys. */
function safeJson(json: string): string {
  return /[\x7f-\uffff]/.test(json) ? `${printable(json.trimEnd())}\n` : json;
}

/** The process's log, on standard output. */
export function createLog(level: string, format: 'pretty' | 'json' | undefined): Log {
  const { stdout } = process;
  // A Windows console takes no bytes but through Node's own stream.
  const output = stdout.isTTY && process.platform !== 'win32' ? terminalOutput(stdout) : stdout;
  const isPretty = format === undefined ? stdout.isTTY : format === 'pretty';
  const sink = new LogSink(output, isPretty ? prettyFormat(stdout.isTTY && stdout.hasColors()) : safeJson);
  const logger = pino(
    {
      level,
      base: null,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    sink,
  );
  sink.onRecovery = (dropped): void => {
    logger.warn({ dropped }, 'log lines were dropped, because the output was too slow');
  };
  return { logger, sink };
}
