// Tests the commands that the help and the demo tell the user to type.

import assert from 'node:assert/strict';
import { delimiter } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { ownCommand } from '../../dist/cmd/demo/guide.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';

const CAPTURES = ['76418b7', '9447c51'].map((release) =>
  fileURLToPath(new URL(`../compat/capture-${release}.pcapng`, import.meta.url)),
);

test("the demo's commands work from another folder", () => {
  const searched = ['/usr/bin', '/app/node_modules/.bin'].join(delimiter);
  for (const [path, command] of [
    ['/usr/bin/mproxy', 'mproxy'],
    ['/opt/bin/mproxy', 'node /opt/bin/mproxy'],
    ['/app/node_modules/.bin/mproxy', 'node /app/node_modules/.bin/mproxy'],
    ['/my clone/dist/cmd/mproxy.js', 'node "/my clone/dist/cmd/mproxy.js"'],
  ])
    assert.equal(ownCommand(path, searched), command);
});

test('when its devices are refused, the demo says which settings to leave out', async (t) => {
  const { code, stderr } = await runCommand(['demo'], { PASSWORD_FILE: tempFile(t, 'passwords', '') });
  assert.equal(code, 1);
  assert.match(stderr, /devices were refused: .*Not authorized\n.*run it without/);
});

test('--file *.pcapng is the same as a --file for each', async (t) => {
  const acl = tempFile(t, 'acl.conf', 'topic a');
  for (const command of [
    ['why', '--client', 'nobody'],
    ['check', '--acl-file', acl],
  ]) {
    const [spread, repeated] = await Promise.all([
      runCommand([...command, '--file', ...CAPTURES]),
      runCommand([...command, ...CAPTURES.flatMap((path) => ['--file', path])]),
    ]);
    assert.notEqual(repeated.stdout, '');
    assert.deepEqual(spread, repeated);
  }
});
