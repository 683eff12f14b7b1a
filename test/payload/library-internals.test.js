// Each case alters a library as a new version might, in a process of its own, and then uses it through our code.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { run } from '../support/child.js';
import { tempFile } from '../support/files.js';

const CHECKOUT = new URL('../../', import.meta.url);
const RULES = 'rules:\n  - topic: a\n    schema: { type: string, format: uuid, pattern: a }\n';

const decode = (format) =>
  `mproxy.payloadDecoder({ formats: { a: '${format}' } })({ topic: 'a', payload: Buffer.of(1) })`;
const LOAD_RULES = 'mproxy.rules({ path: process.argv[1] })';

/** For each library, a change to its internals and a call that depends on them. */
const CASES = {
  cborg: ["(await import('cborg')).Tokenizer.prototype.pos = () => 0", decode('cbor')],
  '@msgpack/msgpack': ["require('@msgpack/msgpack').Decoder.prototype.decode = () => [1]", decode('msgpack')],
  protobufjs: ["require('protobufjs').Type.prototype.decode = () => ({})", decode('sparkplug')],
  re2js: ["(await import('re2js')).RE2JS.prototype.re2 = () => ({})", LOAD_RULES],
  ajv: ["require('ajv/dist/compile/names.js').default.errors.str = 'renamed'", LOAD_RULES],
  'ajv-formats': ["delete require('ajv-formats/dist/formats.js').fullFormats.uuid", LOAD_RULES],
};

for (const [library, [change, use]] of Object.entries(CASES)) {
  test(`a change in the internals of ${library} is reported`, async (t) => {
    const script = `import { createRequire } from 'node:module';
      const require = createRequire(import.meta.url);
      ${change};
      const mproxy = await import('mproxy');
      try { console.log(${use}.error); } catch (error) { console.log(error.message); }`;
    const args = ['--input-type=module', '--eval', script, tempFile(t, 'rules.yaml', RULES)];
    const { stdout, stderr } = await run(process.execPath, args, { cwd: CHECKOUT });
    assert.match(stdout, new RegExp(`the internals of ${library} have changed`));
    assert.match(stderr, /MPROXY_LIBRARY_CHANGED/);
  });
}

test("these libraries and ws are pinned, since a user's install ignores the lock file", () => {
  const { dependencies } = JSON.parse(readFileSync(new URL('package.json', CHECKOUT), 'utf8'));
  for (const library of [...Object.keys(CASES), 'ws'])
    assert.match(dependencies[library], /^\d+\.\d+\.\d+$/, library);
});
