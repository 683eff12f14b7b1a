import { spawn } from 'node:child_process';
import { findProgram } from './programs.js';
import { Waiter } from './waiting.js';

/** A child process whose output can be waited on. */
export class Child {
  stdout = '';
  stderr = '';
  /** `{ code, signal }`, once it has ended. */
  status;
  #waiter = new Waiter();

  constructor(program, args = [], { input, ...options } = {}) {
    this.process = spawn(program.includes('/') ? program : (findProgram(program) ?? program), args, options);
    for (const name of ['stdout', 'stderr']) {
      this.process[name]?.setEncoding('utf8').on('data', (text) => {
        this[name] += text;
        this.#waiter.notify();
      });
    }
    this.process.on('close', (code, signal) => {
      this.status = { code, signal };
      this.#waiter.notify();
    });
    // A quick process may be gone before its input is written.
    if (input !== undefined) this.process.stdin.on('error', () => {}).end(input);
  }

  /** Resolves to the first truthy result of `find`; rejects if the process ends first. */
  until(find, timeout) {
    const describe = () => `${find}\n${this.stdout.slice(-3000)}\n${this.stderr.slice(-3000)}`;
    const findOrFail = () => {
      const found = find();
      if (!found && this.status) throw new Error(`the process ended before ${describe()}`);
      return found;
    };
    return this.#waiter.until(findOrFail, describe, timeout);
  }

  printed(pattern) {
    return this.until(() => pattern.exec(this.stdout) ?? pattern.exec(this.stderr));
  }

  /** Resolves to `{ code, signal, stdout, stderr }`. */
  async ended(timeout) {
    await this.until(() => this.status, timeout);
    return { ...this.status, stdout: this.stdout, stderr: this.stderr };
  }

  stop(signal = 'SIGKILL') {
    this.process.kill(signal);
    this.process.stdout?.resume();
    return this.ended();
  }
}

/** Starts a process that ends with the test `t`. */
export function start(t, program, args, options) {
  const child = new Child(program, args, options);
  t.after(() => child.stop());
  return child;
}

/** Runs a process to its end. */
export async function run(program, args, options) {
  const child = new Child(program, args, { input: '', ...options });
  try {
    return await child.ended(options?.timeout);
  } finally {
    child.process.kill('SIGKILL');
  }
}
