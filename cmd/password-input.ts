import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { decodeText } from '../lib/support/text-file.js';

async function askTwice(): Promise<string> {
  // Readline echoes what is typed to its output, so it gets an output that discards everything.
  const discard = new Writable({
    write(_chunk, _encoding, done): void {
      done();
    },
  });
  const terminal = createInterface({ input: process.stdin, output: discard, terminal: true, historySize: 0 });
  const lines = terminal[Symbol.asyncIterator]();
  const ask = async (prompt: string): Promise<string> => {
    process.stderr.write(prompt);
    const line = await lines.next();
    process.stderr.write('\n');
    if (line.done) throw new Error('cancelled; nothing was changed');
    return line.value;
  };
  try {
    const password = await ask('Password: ');
    if ((await ask('Again: ')) !== password) throw new Error('the two passwords differ; nothing was changed');
    return password;
  } finally {
    terminal.close();
  }
}

export async function readPiped(): Promise<string> {
  // Scripts written for mosquitto_passwd send the password twice.
  const [password = '', ...more] = decodeText(await buffer(process.stdin), 'standard input').split('\n');
  if (more.some((line) => line !== '' && line !== password))
    throw new Error('standard input holds more than one password');
  return password;
}

/** Reads a password from a hidden prompt on a terminal, or else from standard input. */
export async function askPassword(): Promise<Buffer> {
  const password = process.stdin.isTTY ? await askTwice() : await readPiped();
  if (password === '') throw new Error('the password is empty; nothing was changed');
  return Buffer.from(password);
}
