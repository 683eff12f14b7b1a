// Types the commands of docs/identity.md into Bash, in order. Only the ports differ from the page.

import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startMosquitto } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { COMMAND, serving } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { freePorts } from '../support/net.js';
import { needs } from '../support/programs.js';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const PROGRAMS = needs('bash', 'curl', 'jq', 'mosquitto', 'mosquitto_pub', 'mosquitto_sub');

test('the guide to identity providers works as typed', PROGRAMS, async (t) => {
  const [providerPort, proxyPort] = await freePorts(2);
  const ports = { 1883: (await startMosquitto(t)).port, 1884: proxyPort, 9000: providerPort };
  const page = readFileSync(join(ROOT, 'docs/identity.md'), 'utf8').replace(
    /\b(?:188[34]|9000)\b/g,
    (port) => ports[port],
  );
  const cwd = tempFolder(t);
  writeFileSync(join(cwd, 'mproxy'), `#!/bin/sh\nexec '${process.execPath}' '${COMMAND}' "$@"\n`, {
    mode: 0o755,
  });
  const env = {
    PATH: cwd + delimiter + process.env.PATH,
    MPROXY_MQTT_HOST: '127.0.0.1',
    MPROXY_WS_PORT: 'off',
    MPROXY_METRICS_PORT: 'off',
  };
  let functions = '';
  let proxy;
  let device;
  const type = (commands) => run('bash', ['-c', `exec 2>&1\n${functions}${commands}`], { cwd, env });
  const keepRunning = (command) => start(t, 'bash', ['-c', `${functions}exec ${command}`], { cwd, env });
  const count = (msg) => proxy?.lines().filter((line) => line.msg === msg).length;

  const blocks = [...page.matchAll(/^```(sh|console)\n([^]*?)^```$/gm)];
  assert.ok(blocks.length > 15);
  for (const [, language, block] of blocks) {
    if (language === 'console') {
      for (const [, command, output] of block.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm))
        assert.equal((await type(command)).stdout, output, command);
    } else if (block.startsWith('node ')) {
      await start(t, process.execPath, [block.slice(5).trim(), providerPort], { cwd: ROOT }).printed(
        /The issuer is/,
      );
    } else if (block.startsWith('token()')) {
      functions = block;
    } else if (block.startsWith('mproxy --')) {
      await proxy?.stop();
      proxy = await serving(keepRunning(block));
    } else if (block.startsWith('mosquitto_sub')) {
      const connects = count('connected');
      device = keepRunning(block);
      await proxy.logged({ msg: 'connected' }, connects + 1);
    } else {
      const reloads = count('reloaded');
      const { code, stdout } = await type(`set -e\n${block}`);
      assert.equal(code, 0, stdout);
      await proxy?.logged({ msg: 'reloaded' }, reloads + 1);
    }
  }
  assert.match((await device.ended()).stderr, /not authorised/);
});
