import { writeSync } from 'node:fs';
import { Writable } from 'node:stream';
import type { WriteStream } from 'node:tty';

const RETRY_INTERVAL = 20;

/**
 * Writes to a terminal without ever waiting for it. Node's own stream blocks while a terminal is paused, and if it is
 * made not to, it spins on one that belongs to another user.
 */
export function terminalOutput(terminal: WriteStream & { fd: number }): Writable {
  const { _handle: handle } = terminal as { _handle?: { setBlocking?(blocking: boolean): void } };
  const write = (bytes: Buffer, done: (error?: Error) => void): void => {
    let written = 0;
    try {
      // Node has no public switch. It is set each time, since a shell that shares the terminal sets it back.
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
