import { writeSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { type Logger, pino } from 'pino';
import { boundedFields } from '../support/log-fields.js';
import { printable } from '../support/printable.js';
import { withSourcePositions } from '../support/stack-trace.js';
import { isoTime } from '../support/times.js';
import { prettyFormat } from './pretty.js';
import { LogSink } from './sink.js';
import { terminalOutput } from './terminal.js';

export interface Log {
  readonly logger: Logger;
  readonly sink: LogSink;
  /** Logs a `packet` line, given its fields as JSON without the braces. */
  readonly writePacket: (fields: string) => void;
}

/** JSON escapes the ASCII controls, but not the others that a terminal obeys. */
function safeJson(lines: string): string {
  return lines.replace(/[\x7f-\uffff]+/g, printable);
}

function timestamp(): string {
  return `,"time":"${isoTime(Date.now())}"`;
}

export function logTo(output: Writable, level: string, format = safeJson): Log {
  const sink = new LogSink(output, format);
  const logger = pino(
    {
      level,
      base: null,
      timestamp,
      formatters: { level: (label) => ({ level: label }), log: boundedFields },
      serializers: {
        stack: (stack: unknown) => (typeof stack === 'string' ? withSourcePositions(stack) : stack),
      },
    },
    sink,
  );
  sink.onRecovery = (dropped): void => {
    logger.warn({ dropped }, 'log lines were dropped, because the output was too slow');
  };
  const writePacket = (fields: string): void => {
    sink.write(`{"level":"debug"${timestamp()},${fields},"msg":"packet"}\n`);
  };
  return { logger, sink, writePacket };
}

/** The process's log, on standard output. */
export function createLog(level: string, format: 'pretty' | 'json' | undefined): Log {
  const { stdout } = process;
  // A Windows console takes no bytes but through Node's own stream.
  const output = stdout.isTTY && process.platform !== 'win32' ? terminalOutput(stdout) : stdout;
  const isPretty = format === undefined ? stdout.isTTY : format === 'pretty';
  const log = logTo(output, level, isPretty ? prettyFormat(stdout.isTTY && stdout.hasColors()) : safeJson);
  // Also after a crash, when no timer runs any more.
  process.on('exit', () => {
    log.sink.writeLast((text) => writeSync(stdout.fd, text));
  });
  return log;
}
