import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { applyEnvFiles } from '../../dist/lib/config/env-file.js';
import { readSettings } from '../../dist/lib/config/environment.js';
import { startAedes } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { environment } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { needs } from '../support/programs.js';
import { CHECKOUT } from './checkout.js';

const UNIT = readFileSync(join(CHECKOUT, 'docs/examples/mproxy@.service'), 'utf8');

test('systemd finds no fault in the unit file', needs('systemd-analyze'), async (t) => {
  // systemd-analyze looks for Node only in the system's folders.
  const path = tempFile(t, 'mproxy@9464.service', UNIT.replace('=node ', `=${process.execPath} `));
  const { code, stderr } = await run('systemd-analyze', ['verify', path]);
  assert.doesNotMatch(stderr, /mproxy/);
  assert.equal(code, 0);
});

/** Runs the unit's command line for the instance `port`, with these files in the place of /etc/mproxy. */
function startUnit(t, port, files) {
  const folder = tempFolder(t);
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  const unit = UNIT.replaceAll('%i', port).replaceAll('\\\n', ' ');
  const [, ...args] = /^ExecStart=(.*)$/m
    .exec(unit)[1]
    .split(/ +/)
    .map((arg) => arg.replace('/opt/mproxy/current', CHECKOUT).replace('/etc/mproxy', folder));
  const given = [...unit.matchAll(/^Environment=(\w+)=(.*)$/gm)].map(([, ...pair]) => pair);
  const env = { ...environment({ METRICS_PORT: undefined }), ...Object.fromEntries(given) };
  return start(t, process.execPath, args, { env });
}

test("the proxy accepts the unit's defaults, and systemd waits for its whole stop", () => {
  const variables = { UNIT_INSTANCE: '9466' };
  assert.deepEqual(applyEnvFiles([join(CHECKOUT, 'docs/examples/systemd-defaults.env')], variables), []);
  const { settings, warnings } = readSettings(variables);
  assert.deepEqual([warnings, settings.REUSE_PORT, settings.METRICS_PORT], [[], true, 9466]);
  assert.ok(/^TimeoutStopSec=(\d+)s$/m.exec(UNIT)[1] * 1000 > settings.SHUTDOWN_TIMEOUT);
});

test("the unit's files are read as check reads them, and override its defaults in order", async (t) => {
  const shared = [
    `export MPROXY_ACL_FILE=${tempFile(t, 'acl', 'topic a')} # note`,
    `MPROXY_TARGET=${(await startAedes(t)).url}`,
    'MPROXY_REUSE_PORT=false',
    'MPROXY_AUDIT_ONLY=true',
  ].join('\n');
  for (const hasOwnFile of [false, true]) {
    const port = await freePort();
    const own = hasOwnFile ? { [`${port}.env`]: 'MPROXY_AUDIT_ONLY=false' } : {};
    const [line] = await startUnit(t, port, { env: shared, ...own }).printed(/^\{.*"listening.*\n/m);
    const { auth, metrics, msg } = JSON.parse(line);
    assert.equal(auth, 'ACL file');
    assert.equal(new URL(metrics).port, String(port));
    assert.equal(msg.includes('AUDIT ONLY'), !hasOwnFile);
  }
});
