// Carries out the Dockerfile with no Docker engine. A folder stands for each stage's root, and this machine's Node
// for the base image. An instruction that it does not know is an error, so that none goes untested.

import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, join, posix } from 'node:path';
import { tempFolder } from '../support/files.js';
import { OUTSIDE_ENVIRONMENT, succeed } from './checkout.js';

function linesOf(path) {
  const text = readFileSync(path, 'utf8').replaceAll('\\\n', '');
  return text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
}

/** A folder with what `.dockerignore`, a list of exceptions to `*`, lets through. */
function buildContext(t, checkout) {
  const [everything, ...exceptions] = linesOf(join(checkout, '.dockerignore'));
  assert.equal(everything, '*');
  const context = tempFolder(t);
  for (const name of exceptions.map((line) => /^!(.+)/.exec(line)[1]))
    cpSync(join(checkout, name), join(context, name), { recursive: true });
  return context;
}

class Stage {
  variables = {};
  workdir = '/';

  constructor(root) {
    this.root = root;
    this.bin = join(root, 'usr/local/bin');
    cpSync(process.execPath, join(this.bin, 'node'), { dereference: true });
  }

  /** The local path of one in the image. */
  path(inside = '.') {
    return join(this.root, posix.resolve(this.workdir, inside));
  }

  /** Moves the absolute paths of a command under the root. */
  localize(command) {
    return command.replace(/(?<=^|[\s'"=>])\//g, `${this.root}/`);
  }

  /** Only the exec form is JSON; the shell form would put a shell between a signal and the process. */
  execForm(text) {
    return JSON.parse(text).map((word) => this.localize(word));
  }
}

const INSTRUCTIONS = {
  ENV(stage, text) {
    Object.assign(stage.variables, Object.fromEntries(text.split(' ').map((pair) => pair.split('='))));
  },
  WORKDIR(stage, text) {
    stage.workdir = text;
    mkdirSync(stage.path(), { recursive: true });
  },
  COPY(stage, text, { context, stages }) {
    const [, from, paths] = /^(?:--from=(\S+) )?(.+)/.exec(text);
    const sources = paths.split(' ');
    const destination = sources.pop();
    for (const source of sources) {
      const target = stage.path(destination.endsWith('/') ? destination + basename(source) : destination);
      cpSync(join(from ? stages[from].root : context, source), target, {
        recursive: true,
        verbatimSymlinks: true,
      });
    }
  },
  async RUN(stage, text) {
    const env = {
      ...OUTSIDE_ENVIRONMENT,
      ...stage.variables,
      PATH: `${stage.bin}:${OUTSIDE_ENVIRONMENT.PATH}`,
    };
    await succeed('sh', ['-c', stage.localize(text)], { cwd: stage.path(), env });
  },
  USER: (stage, text) => (stage.user = text),
  EXPOSE: (stage, text) => (stage.ports = text.split(' ').map(Number)),
  HEALTHCHECK: (stage, text) => (stage.healthCheck = stage.execForm(text.split(' CMD ')[1])),
  ENTRYPOINT: (stage, text) => (stage.entryPoint = stage.execForm(text)),
};

/** Resolves to the last stage. */
export async function buildImage(t, checkout) {
  const build = { context: buildContext(t, checkout), stages: {} };
  let stage;
  for (const line of linesOf(join(checkout, 'Dockerfile'))) {
    const [, instruction, text] = /^(\w+) (.+)/.exec(line);
    if (instruction === 'FROM') {
      const [base, name] = text.split(' AS ');
      assert.match(base, /^node:24\b/);
      stage = build.stages[name] = new Stage(tempFolder(t));
    } else {
      assert.ok(instruction in INSTRUCTIONS, `${instruction} is not carried out here`);
      await INSTRUCTIONS[instruction](stage, text, build);
    }
  }
  return stage;
}
