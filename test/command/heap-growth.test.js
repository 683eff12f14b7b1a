import assert from 'node:assert/strict';
import { test } from 'node:test';
import { start } from '../support/child.js';
import { COMMAND, environment } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startSilentBroker } from '../support/raw.js';

// V8 cannot be asked for a flag's value, so this prints each flag as it is set, in order with the log.
const PRINT_FLAGS = `require('node:v8').setFlagsFromString = (flag) => console.log(flag);`;

for (const [name, settings, percent] of [
  ['is not limited without the inspector', {}, undefined],
  ['is at most 150% with a small history', { INSPECTOR_PORT: 0, INSPECTOR_BUFFER: '64KiB' }, '150'],
  ['allows 24 MiB of garbage with a medium history', { INSPECTOR_PORT: 0, INSPECTOR_BUFFER: '48MiB' }, '50'],
  ['is at least 25% with a large history', { INSPECTOR_PORT: 0, INSPECTOR_BUFFER: '256MiB' }, '25'],
]) {
  test(`heap growth ${name}`, async (t) => {
    const args = ['--require', tempFile(t, 'flags.cjs', PRINT_FLAGS), COMMAND];
    const env = environment({ TARGET: (await startSilentBroker(t)).url, ...settings });
    const proxy = start(t, process.execPath, args, { env });
    await proxy.printed(/listening/);
    assert.equal(/--heap-growing-percent=(\S+)/.exec(proxy.stdout)?.[1], percent);
  });
}
