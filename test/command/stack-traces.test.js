import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';

const LIBRARY = new URL('../../dist/lib/index.js', import.meta.url);
/** A call that throws inside our own code. */
const FAILING_CALL = "payloadDecoder({ formats: { 'a/#/b': 'json' } })";

async function connectThrough(t, handler) {
  const source = `import { payloadDecoder } from '${LIBRARY}'; export default ${handler};`;
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    HANDLERS: tempFile(t, 'handler.mjs', source),
  });
  connectClient(t, proxy.url).catch(() => {});
  return proxy;
}

function assertPointsAtSource(stack) {
  const [, path, line] = /^ +at \w+ \((.+\.ts):(\d+):\d+\)$/m.exec(stack) ?? assert.fail(stack);
  assert.match(readFileSync(path, 'utf8').split('\n')[line - 1], /is not a topic filter/);
}

test('a stack trace in the log points at the TypeScript source', async (t) => {
  const proxy = await connectThrough(t, `{ authConnect() { ${FAILING_CALL}; } }`);
  assertPointsAtSource((await proxy.logged({ msg: 'hook failed' })).stack);
});

test('the stack trace of a crash points at the TypeScript source', async (t) => {
  const proxy = await connectThrough(t, `{ connect() { setImmediate(() => ${FAILING_CALL}); } }`);
  assertPointsAtSource((await proxy.ended()).stderr);
});
