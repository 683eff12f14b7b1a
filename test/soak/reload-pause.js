// The longest pause of the event loop when one of 100,000 users changes, and the memory that those users take.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { startAedes } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { as, passwordsOf } from '../support/passwords.js';
import { withScope } from '../support/scope.js';

const USERS = 100_000;
const MAX_PAUSE = 100;

/**
 * Runs in the proxy, and reports on SIGUSR2. `longest` is the longest gap between two ticks of a 1 ms timer. `own`
 * leaves out the time in which the thread waited for a core, so it does not depend on what else the machine is doing.
 */
const PROBE = String.raw`
import { readFileSync } from 'node:fs';
const waited = () => readFileSync('/proc/thread-self/schedstat', 'latin1').split(' ')[1] / 1e6;
const memory = (name) => new RegExp(name + ':\\s+(\\d+)').exec(readFileSync('/proc/self/status', 'latin1'))[1] * 1024;
let last = { time: performance.now(), waited: waited() };
let pause = { longest: 0, own: 0 };
setInterval(() => {
  const now = { time: performance.now(), waited: waited() };
  pause.longest = Math.max(pause.longest, now.time - last.time);
  pause.own = Math.max(pause.own, now.time - last.time - (now.waited - last.waited));
  last = now;
}, 1).unref();
process.on('SIGUSR2', () => setTimeout(() => {
  process.stderr.write('probe ' + JSON.stringify({ ...pause, rss: memory('VmRSS'), peak: memory('VmHWM') }) + '\n');
  pause = { longest: 0, own: 0 };
}, 100));
`;

const megabytes = (bytes) => `${Math.round(bytes / 1e6)} MB`;

function aclOf(user) {
  return `user ${user}\ntopic write devices/${user}/state/#\ntopic read devices/${user}/commands/#\n\n`;
}

/** These users never log in, so their keys can be random. */
function randomPasswordOf(user) {
  return `${user}:$7$1000$${randomBytes(12).toString('base64')}$${randomBytes(64).toString('base64')}\n`;
}

async function startWithUsers(scope, count) {
  const users = Array.from({ length: count }, (_, index) => `device-${String(index).padStart(6, '0')}`);
  const files = {
    PASSWORD_FILE: tempFile(scope, 'passwords', users.map(randomPasswordOf).join('')),
    ACL_FILE: tempFile(scope, 'acl', users.map(aclOf).join('')),
  };
  const env = environment({ ...files, TARGET: (await startAedes(scope)).url });
  const probe = tempFile(scope, 'probe.mjs', PROBE);
  const proxy = await serving(start(scope, process.execPath, ['--import', probe, COMMAND], { env }));
  const report = async () => {
    proxy.stderr = '';
    proxy.process.kill('SIGUSR2');
    return JSON.parse((await proxy.printed(/probe (.*)\n/))[1]);
  };
  return { proxy, files, report };
}

async function measure(scope, rounds) {
  const empty = await withScope(async (inner) => (await startWithUsers(inner, 1)).report());
  const { proxy, files, report } = await startWithUsers(scope, USERS);
  const started = await report();
  const edits = {
    'the password file': { PASSWORD_FILE: passwordsOf },
    'the ACL file': { ACL_FILE: aclOf },
    'both files': { PASSWORD_FILE: passwordsOf, ACL_FILE: aclOf },
    'no file': {},
  };
  let reloads = 0;
  let worst = 0;
  for (const [name, edit] of Object.entries(edits)) {
    for (const trigger of name === 'no file' ? ['SIGHUP'] : ['polled', 'SIGHUP']) {
      const pauses = [];
      for (let round = 0; round < rounds; round++) {
        const user = `added-${reloads}`;
        for (const [file, linesOf] of Object.entries(edit)) appendFileSync(files[file], linesOf(user));
        if (trigger === 'SIGHUP') proxy.process.kill('SIGHUP');
        reloads += Object.keys(trigger === 'SIGHUP' ? files : edit).length;
        await proxy.logged({ msg: 'reloaded' }, reloads);
        // The first login after a reload may have work left to do, so it is measured too.
        if (edit.PASSWORD_FILE) await (await connectClient(scope, proxy.url, as(user))).endAsync();
        pauses.push(await report());
      }
      const longest = (field) => Math.round(Math.max(...pauses.map((pause) => pause[field])));
      worst = Math.max(worst, longest('own'));
      console.log(
        `a user added to ${name}, ${trigger}: ${longest('own')} ms, or ${longest('longest')} ms with the wait for a core`,
      );
    }
  }
  const { peak } = await report();
  console.log(
    `RSS is ${megabytes(empty.rss)} with one user, ${megabytes(started.rss)} with ${USERS}, and at most ${megabytes(peak)} while they are reloaded`,
  );
  assert.ok(worst <= MAX_PAUSE, `the event loop paused for ${worst} ms`);
}

export function measureReloadPause({ isShort }) {
  return withScope((scope) => measure(scope, isShort ? 1 : 5));
}
