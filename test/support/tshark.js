import assert from 'node:assert/strict';
import { run } from './child.js';
import { tempFile } from './files.js';

const CHECKSUMS = ['-o', 'tcp.check_checksum:TRUE', '-o', 'ip.check_checksum:TRUE'];

export async function tshark(file, ...args) {
  const { code, stdout, stderr } = await run('tshark', ['-r', file, ...args]);
  assert.equal(code, 0, stderr);
  return stdout.split('\n').filter(Boolean);
}

export function fields(file, filter, ...names) {
  return tshark(file, '-Y', filter, '-T', 'fields', ...names.flatMap((name) => ['-e', name]));
}

/** Saves a capture, and checks that tshark finds no fault in it. */
export async function soundFile(t, bytes) {
  const file = tempFile(t, 'capture.pcapng', bytes);
  assert.doesNotMatch((await tshark(file)).join('\n'), /malformed/i);
  const faults = '_ws.malformed || _ws.expert.severity >= warning || (tcp.analysis.flags && tcp.len > 0)';
  assert.deepEqual(await tshark(file, ...CHECKSUMS, '-Y', faults), []);
  return file;
}
