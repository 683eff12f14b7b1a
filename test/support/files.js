import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/**
 * A folder that is removed when the test `t` ends. It is world-readable, because servers started as root drop
 * privileges.
 */
export function tempFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-'));
  chmodSync(folder, 0o755);
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function tempFile(t, name, content) {
  const path = join(tempFolder(t), name);
  writeFileSync(path, content);
  return path;
}
