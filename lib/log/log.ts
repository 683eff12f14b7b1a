// Creates the pino logger, and connects it to an output that never blocks the event loop.

import { writeSync } from 'node:fs';
import { Writable } from 'node:stream';
import type { WriteStream } from 'node:tty';
import { type Logger, pino } from 'pino';
import { boundedFields } from '../support/log-fields.js';
import { printable } from '../support/printable.js';
import { withSourcePositions } from '../support/stack-trace.js';
import { isoTime } from '../support/times.js';
import { prettyFormat } from './pretty.js';
import { LogSink } from './sink.js';

export interface Log {
  readonly logger: Logger;
  readonly sink: LogSink;
  /** Logs a `packet` line, bypassing pino for speed. It takes the fields as printable JSON without the braces. */
  readonly writePacket: (fields: string) => void;
}

/** Escapes DEL and the non-ASCII control characters, which JSON leaves as they are but a terminal acts on. */
function safeJson(line: string): string {
  return line.replace(/[\x7f-\uffff]+/g, printable);
}

function timestamp(): string {
  return `,"time":"${isoTime(Date.now())}"`;
}

/** `format` turns whole lines of JSON into the text to write. */
export function logTo(output: Writable, level: string, format = (lines: string): string => lines): Log {
  const sink = new LogSink(output, format);
  const logger = pino(
    {
      level,
      base: null,
      timestamp,
      hooks: { streamWrite: safeJson },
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

const RETRY_INTERVAL = 20;

/**
 * A stream that writes to a terminal without blocking. Node's own stream blocks while the terminal is paused, and in
 * non-blocking mode it busy-loops on a terminal that belongs to another user.
 */
function terminalOutput(terminal: WriteStream & { fd: number }): Writable {
  const { _handle: handle } = terminal as { _handle?: { setBlocking?(blocking: boolean): void } };
  const write = (bytes: Buffer, done: (error?: Error) => void): void => {
    let written = 0;
    try {
      // Node has no public API for this. It is set on every write, because a shell that shares the terminal resets it.
      handle?.setBlocking?.(false);
      if (bytes.length > 0) written = writeSync(terminal.fd, bytes);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') {
        done(error as Error);
        return;
      }
    }
    if (written === bytes.length) done();
    else if (written > 0) setImmediate(write, bytes.subarray(written), done);
    else setTimeout(write, RETRY_INTERVAL, bytes, done);
  };
  return new Writable({
    write(bytes: Buffer, _encoding, done): void {
      write(bytes, done);
    },
  });
}

/** The process's log, on standard output. */
export function createLog(level: string, format: 'pretty' | 'json' | undefined): Log {
  const { stdout } = process;
  // A Windows console can be written to only through Node's own stream.
  const output = stdout.isTTY && process.platform !== 'win32' ? terminalOutput(stdout) : stdout;
  const isPretty = format === undefined ? stdout.isTTY : format === 'pretty';
  const log = logTo(output, level, isPretty ? prettyFormat(stdout.isTTY && stdout.hasColors()) : undefined);
  // Write the last batch on exit. This also runs after a crash, when the sink's timer can no longer fire.
  process.on('exit', () => {
    log.sink.writeOnExit((text) => writeSync(stdout.fd, text));
  });
  return log;
}
