// Stands in for the official images of Node and Mosquitto, with this machine's programs and their libraries.

import { cpSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { tempFolder } from '../support/files.js';
import { findProgram } from '../support/programs.js';
import { succeed } from './checkout.js';

const PROGRAMS = ['sh', 'env', 'chmod', 'ln', 'sleep', 'mosquitto', 'mosquitto_pub'];
const PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

async function install(root, program, path) {
  const libraries = (await succeed('ldd', [program])).match(/\/\S+(?= \(0x)/g);
  cpSync(realpathSync(program), join(root, path));
  // A program may look for its libraries relative to itself, as conda-forge's Node does in bin/../lib.
  for (const library of libraries)
    cpSync(
      realpathSync(library),
      join(root, library.replace(dirname(program) + '/..', dirname(path) + '/..')),
    );
}

export async function importBaseImage(t, podman, name) {
  const root = tempFolder(t);
  await install(root, process.execPath, '/usr/local/bin/node');
  for (const program of PROGRAMS) await install(root, findProgram(program), `/usr/bin/${program}`);
  symlinkSync('usr/bin', join(root, 'bin'));
  cpSync(dirname(dirname(realpathSync(findProgram('npm')))), join(root, 'usr/local/lib/node_modules/npm'), {
    recursive: true,
  });
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'));

  for (const folder of ['etc', 'root', 'tmp']) mkdirSync(join(root, folder));
  writeFileSync(
    join(root, 'etc/passwd'),
    'root:x:0:0::/root:/bin/sh\nnode:x:1000:1000::/home/node:/bin/sh\n',
  );
  // npm's cache is keyed by the registry's address.
  const { origin, pathname } = new URL(await succeed('npm', ['config', 'get', 'registry']));
  writeFileSync(join(root, 'root/.npmrc'), `offline=true\naudit=false\nregistry=${origin}${pathname}\n`);

  const archive = join(tempFolder(t), 'base.tar');
  await succeed('tar', ['--create', '--file', archive, '--directory', root, '.']);
  await podman.ask('import', `--change=ENV PATH=${PATH}`, archive, name);
}
