// Types the commands of a guide into Bash, for the tests that follow a guide from start to end.

import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { run, start } from '../support/child.js';
import { COMMAND, serving } from '../support/command.js';
import { tempFolder } from '../support/files.js';

/** The code blocks of a page, in order. Each word that is a key of `replacements`, such as a port, is replaced. */
export function blocksOf(name, replacements) {
  const words = new RegExp(`\\b(?:${Object.keys(replacements).join('|').replaceAll('.', '\\.')})\\b`, 'g');
  const page = readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8').replace(
    words,
    (word) => replacements[word],
  );
  return [...page.matchAll(/^```(\w*)\n([^]*?)^```$/gm)].map(([, language, text]) => ({ language, text }));
}

/** A reader's shell, in an empty folder and with `mproxy` on the path. Proxies listen on loopback only. */
export class Terminal {
  /** Shell functions that every later command can call. */
  functions = '';
  /** The proxy that was started last. */
  proxy;
  #t;
  #options;

  constructor(t, variables = {}) {
    const cwd = tempFolder(t);
    writeFileSync(join(cwd, 'mproxy'), `#!/bin/sh\nexec '${process.execPath}' '${COMMAND}' "$@"\n`, {
      mode: 0o755,
    });
    const env = {
      PATH: cwd + delimiter + process.env.PATH,
      MPROXY_MQTT_HOST: '127.0.0.1',
      MPROXY_WS_HOST: '127.0.0.1',
      MPROXY_WS_PORT: 'off',
      MPROXY_METRICS_PORT: 'off',
      ...variables,
    };
    this.#t = t;
    this.#options = { cwd, env };
  }

  /** Runs commands that must all succeed. */
  async type(commands) {
    const { code, stdout } = await this.#run(`set -e\n${commands}`);
    assert.equal(code, 0, `${commands}\n${stdout}`);
  }

  /** Runs each `$ command` of a `console` block, and compares its output with the lines below it. */
  async checkTranscript(transcript) {
    for (const [, command, output] of transcript.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm))
      assert.equal((await this.#run(command)).stdout, output, command);
  }

  /** Starts a command that runs until the test ends, as if in a second terminal. */
  keepRunning(command) {
    return start(this.#t, 'bash', ['-c', `${this.functions}exec ${command}`], this.#options);
  }

  async restartProxy(command) {
    await this.proxy?.stop();
    this.proxy = await serving(this.keepRunning(command));
  }

  #run(commands) {
    return run('bash', ['-c', `exec 2>&1\n${this.functions}${commands}`], this.#options);
  }
}
