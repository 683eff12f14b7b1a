// Types the commands of docs/identity.md into Bash, in order. Only the ports differ from the page.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startMosquitto } from '../support/brokers.js';
import { start } from '../support/child.js';
import { freePorts } from '../support/net.js';
import { needs } from '../support/programs.js';
import { blocksOf, Terminal } from './terminal.js';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const PROGRAMS = needs('bash', 'curl', 'jq', 'mosquitto', 'mosquitto_pub', 'mosquitto_sub');

test('the guide to identity providers works as typed', PROGRAMS, async (t) => {
  const [providerPort, proxyPort] = await freePorts(2);
  const ports = { 1883: (await startMosquitto(t)).port, 1884: proxyPort, 9000: providerPort };
  const terminal = new Terminal(t);
  const count = (msg) => terminal.proxy?.lines().filter((line) => line.msg === msg).length;
  let device;

  const blocks = blocksOf('identity.md', ports).filter(({ language }) =>
    ['sh', 'console'].includes(language),
  );
  assert.ok(blocks.length > 15);
  for (const { language, text } of blocks) {
    if (language === 'console') {
      await terminal.checkTranscript(text);
    } else if (text.startsWith('node ')) {
      await start(t, process.execPath, [text.slice(5).trim(), providerPort], { cwd: ROOT }).printed(
        /The issuer is/,
      );
    } else if (text.startsWith('token()')) {
      terminal.functions = text;
    } else if (text.startsWith('mproxy --')) {
      await terminal.restartProxy(text);
    } else if (text.startsWith('mosquitto_sub')) {
      const connects = count('connected');
      device = terminal.keepRunning(text);
      await terminal.proxy.logged({ msg: 'connected' }, connects + 1);
    } else {
      const reloads = count('reloaded');
      await terminal.type(text);
      await terminal.proxy?.logged({ msg: 'reloaded' }, reloads + 1);
    }
  }
  assert.match((await device.ended()).stderr, /not authorised/);
});
